package generic

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	maxCounters = 64
	// A refusal that asks for a longer wait holds only its own route, until another route meets it too.
	briefWait = 5 * time.Second
	// sameWait is how far apart two refusals may end and still be one.
	sameWait = 2 * time.Second
	// A route is on its own once it has been refused so many times in a row with others served in between.
	loneRefusals = 3
)

// An account is what has been learnt of one credential's limits: which there are, and which routes draw on each.
type account struct {
	counters []*counter
	// routes has those that have been answered. The host bounds their number.
	routes map[string]*route
	// usual are the counters of the latest answer, which a route not yet answered is taken to share.
	usual []*counter
	// shared says that two routes have shown one counter, and split that two have shown different ones.
	shared, split bool
	// unshown says that a refusal came which no counter or typed limit explained.
	unshown bool
	// served counts the answers that were no refusals.
	served int
	// waiting is the latest route to be told to wait long, and until when.
	waiting *route
	until   time.Time
	// waitsTogether says that two routes have been told to wait for the same time.
	waitsTogether bool
}

// A route is what one method and route draws on.
type route struct {
	counters []*counter
	// silent says that it is served with no limits shown.
	silent bool
	// pace, if set, is a pool of its own in which its rate is learnt from refusals.
	pace string
	// refusals counts those in a row that came after another route was served, the latest at that count of served.
	refusals, servedThen int
}

// draws says what a call should take. before are the pools of other accounts, for one that has had no answer.
func (a *account) draws(c *call, before []event.Draw, now time.Time) (draws []event.Draw) {
	add := func(draw event.Draw) {
		if draw.Pool != "" && !slices.ContainsFunc(draws, func(d event.Draw) bool { return d.Pool == draw.Pool }) {
			draws = append(draws, draw)
		}
	}
	addOne := func(pool string) { add(event.Draw{Pool: pool, Units: 1}) }
	addOne(c.pool)
	r, counters := a.routes[c.route], []*counter(nil)
	switch {
	case r != nil:
		counters = r.counters
	case c.pool != "":
	case a.routes == nil:
		draws = slices.Clone(before)
	case (a.split || !a.shared) && slices.ContainsFunc(a.usual, func(u *counter) bool { return u.isLow(now) }):
		addOne(poolName(c.route)) // it may have a limit of its own, which one call finds out
	default:
		counters = a.usual
	}
	for _, counter := range counters {
		add(counter.draw())
	}
	if len(draws) == 0 {
		addOne(a.plainPool())
	} else if c.pool != "" && len(c.api.Limits) > 0 && a.plainPool() == requests {
		addOne(requests)
	}
	if a.unshown {
		addOne(unshown)
	}
	if r != nil {
		addOne(r.pace)
	}
	return draws
}

// plainPool is that of the calls whose answers show nothing.
func (a *account) plainPool() string {
	if a.counterOf(requests) != nil {
		return unshown
	}
	return requests
}

func (a *account) counterOf(pool string) *counter {
	if i := slices.IndexFunc(a.counters, func(c *counter) bool { return c.pool == pool }); i >= 0 {
		return a.counters[i]
	}
	return nil
}

// see takes in what an answer showed of each limit. succeeded says that it was a 2xx.
func (a *account) see(c *call, sightings []sighting, succeeded bool) (limits []event.Limits) {
	r := a.routes[c.route]
	if r == nil && len(sightings) == 0 && !succeeded {
		return nil // errors often come without the headers
	}
	if r == nil {
		r = a.addRoute(c.route, nil)
	}
	if len(sightings) == 0 && succeeded {
		r.counters = slices.DeleteFunc(slices.Clone(r.counters), func(c *counter) bool { return !c.served })
		r.silent = len(r.counters) == 0
		return nil
	}
	if r.silent && !succeeded {
		return nil // some APIs show a limit only as they refuse, which is no way to keep to it
	}
	r.silent = false
	var counters []*counter
	for _, s := range sightings {
		if c.pool != "" && (s.name == "" || len(sightings) == 1) {
			s.name = c.pool
		}
		s.name = cmp.Or(s.name, requests)
		counter := a.counterFor(r, &s)
		if counter == nil {
			continue
		}
		counters = append(counters, counter)
		if l, current := counter.see(s); current {
			limits = append(limits, l)
		}
	}
	if len(counters) == 0 {
		return limits
	}
	// An answer may show only the tightest of its limits.
	for _, earlier := range r.counters {
		if !slices.ContainsFunc(counters, func(c *counter) bool { return c.name == earlier.name }) &&
			len(counters) < maxShown && sightings[0].at.Before(earlier.end()) {
			counters = append(counters, earlier)
		}
	}
	slices.SortFunc(counters,
		func(x, y *counter) int { return slices.Index(a.counters, x) - slices.Index(a.counters, y) })
	r.counters = counters
	if c.pool == "" {
		a.split = a.split || a.usual != nil && a.usual[0] != counters[0]
		a.usual = counters
	}
	return limits
}

func (a *account) addRoute(name string, counters []*counter) *route {
	if a.routes == nil {
		a.routes = map[string]*route{}
	}
	a.routes[name] = &route{counters: counters}
	return a.routes[name]
}

// counterFor finds the counter that a sighting is of. It returns nil if that would be one too many.
func (a *account) counterFor(r *route, s *sighting) *counter {
	for _, c := range slices.Concat(r.counters, a.counters) {
		// A limit that changes on one route is a new plan, and one that differs between two is another limit.
		if c.name != s.name || s.limit != 0 && s.limit != c.limit && s.route != c.mark.route && c.limit != 0 {
			continue
		}
		if c.contradicts(s) {
			break
		}
		a.shared = a.shared || s.route != c.mark.route && c.follows(s)
		return c
	}
	pool := s.name
	if a.counterOf(pool) != nil {
		pool = poolName(strings.TrimPrefix(s.name, requests) + " " + s.route)
	}
	if c := a.counterOf(pool); c != nil || len(a.counters) == maxCounters {
		return c
	}
	a.counters = append(a.counters, &counter{name: s.name, pool: pool})
	return a.counters[len(a.counters)-1]
}

// noteServed follows an answer that was no refusal.
func (a *account) noteServed(c *call) {
	a.served++
	if r := a.routes[c.route]; r != nil {
		r.refusals = 0
	}
}

// paceOf returns the pool in which to learn from a refusal that no header explains, and has later calls draw on it.
func (a *account) paceOf(c *call, now time.Time, wait time.Duration) string {
	r := a.routes[c.route]
	if r == nil {
		r = a.addRoute(c.route, a.usual)
	}
	if r.servedThen != a.served {
		r.refusals++
		r.servedThen = a.served
	}
	typed := c.api.Limits
	if c.pool != "" {
		typed = c.api.LimitsOfPool(c.pool)
	}
	limited := len(r.counters) > 0 || len(typed) > 0
	switch until := now.Add(wait); {
	case c.pool != "" && !limited:
		return c.pool
	case wait > briefWait && a.waiting != nil && a.waiting != r && until.Sub(a.until).Abs() <= sameWait:
		a.waiting.pace, r.pace = "", ""
		a.waitsTogether = true
	case c.pool != "" || r.refusals >= loneRefusals || wait > briefWait && !a.waitsTogether:
		r.pace = poolName("pace " + c.route)
		a.waiting, a.until = r, until
	}
	if r.pace != "" {
		return r.pace
	}
	if limited {
		a.unshown = true
		return unshown
	}
	return a.plainPool()
}
