package share

import (
	"cmp"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/forecast"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// An agent counts as company for so long after its last request.
	companyTime = 5 * time.Minute
	// Urgent work that has had urgentShare of the pool, at a rate that cannot last, is no longer put first.
	urgentShare = 0.5
	// A paced agent asks only as fast as it is served. It is taken to want pacedDemand times all that is left.
	pacedDemand = 1.5
	// Of what the pool can still sustain, at most habitShare is set aside for what an agent used in earlier windows.
	habitShare = 0.5
	// safeQuantile of the demand of higher ranks and of outside use is provided for.
	safeQuantile = 0.99

	// A division lasts for lifeOfWindow or, near the reset, lifeToReset of the time left, so that the last units are
	// not missed. It also ends once the pool has moved by staleChange, or it has been used enough to pay for the next.
	lifeOfWindow, lifeToReset = 1.0 / 600, 0.1
	shortestLife              = 50 * time.Millisecond
	staleChange, halfUnit     = 1.0 / 16, 0.5
	fewestUses, usesPerMember = 32, 4
)

func partOfWindow(part float64, window time.Duration) time.Duration {
	return time.Duration(math.Round(part * float64(window)))
}

// A Supply is a pool at one moment.
type Supply struct {
	Size
	Now time.Time
	// Free is what is left to hand out, of which budgets keep Reserves.
	Free, Reserves float64
	// KeepBack is the share of the limit that no agent may take at full speed once it has had much.
	KeepBack float64
	// ToReset is in seconds, as are Grace, by which the window outlasts that, and Unseen, the age of the latest reading.
	ToReset, Grace, Unseen float64
	// OutsideUsed is what has been spent past the proxy, and OutsideAtLeast the least such demand to expect.
	OutsideUsed    float64
	OutsideAtLeast forecast.Outlook
	// Version changes when a division can no longer be used.
	Version  int
	Priority func(agent string) int
}

// Life is how long a division is kept at most.
func (p *Supply) Life() time.Duration {
	return max(min(partOfWindow(lifeOfWindow, p.Window), times.Seconds(lifeToReset*p.ToReset)), shortestLife)
}

// A rank orders agents: those of a higher one are provided for first.
type rank struct {
	urgency  event.Urgency
	priority int
}

func (r rank) compare(other rank) int {
	return cmp.Or(cmp.Compare(r.urgency, other.urgency), cmp.Compare(r.priority, other.priority))
}

// A Claim is a member's use, here and elsewhere.
type Claim struct {
	Key
	Use

	rank rank
	// demoted takes away its precedence over lower ranks: it is a runaway, or is urgent and has had half the pool
	// at a rate that cannot last.
	demoted bool
	// want is what to expect of it until the reset; infinite if it is being paced.
	want    float64
	present bool
	// regular says that it asks steadily, at a rate that the pool can sustain, so its demand has been provided for.
	regular   bool
	elsewhere Use
}

// expected is its outlook until the reset. A job is taken to be half done, or others would be shed for it needlessly.
func (c *Claim) expected(p *Supply) forecast.Outlook {
	if until := c.Outlook.Rate * p.ToReset; c.Job && until > c.Used {
		return scale(c.Outlook, c.Used/until)
	}
	return c.Outlook
}

// urgent reports whether it goes before everyone else.
func (c *Claim) urgent() bool { return c.Urgency == event.High && !c.demoted }

// steady is the part of its outlook that can be extrapolated.
func (c *Claim) steady() forecast.Outlook {
	if c.Job || c.Paced > 0 {
		return forecast.Outlook{}
	}
	return c.Outlook
}

func (c *Claim) setRank(p *Supply, agent string) {
	c.rank = rank{c.Urgency, p.Priority(agent)}
	c.demoted = c.Runaway || c.Urgency == event.High && c.Used >= urgentShare*p.Limit && !c.regular
	c.Loop = c.Loop && (c.Urgency != event.High || c.demoted)
	if c.Loop {
		c.rank = rank{} // below background
	}
}

// A Division shares out what is left of a pool. It takes O(n log n) for n members, so it is kept for O(n) requests
// unless the pool or the time has moved.
type Division struct {
	Free           float64
	Claims         []Claim
	Outside, Total forecast.Outlook
	// Paced counts the members that are being paced.
	Paced int
	// Loops counts those that are polling, and LoopsUsed is what they have used together.
	Loops     int
	LoopsUsed float64
	// Contested says that one of them has lost its precedence.
	Contested bool

	number, version, uses int
	at                    time.Time // zero if it must be redone
	// most is the largest use, mostRecent that of the last window's length, and present counts the members that have
	// asked lately.
	most, mostRecent float64
	present          int
	tiers            []tier // made as they are asked for
	steps            []step
}

// Invalidate has the next request divide the pool anew.
func (s *Shares) Invalidate() { s.division.at = time.Time{} }

// Division returns the latest division.
func (s *Shares) Division() *Division { return &s.division }

// Due counts a use of the division, and reports whether it is out of date.
func (s *Shares) Due(p *Supply) bool {
	d := &s.division
	d.uses++
	return d.at.IsZero() || d.version != p.Version || p.Now.Sub(d.at) >= p.Life() ||
		d.uses >= fewestUses+usesPerMember*len(d.Claims) ||
		math.Abs(p.Free-d.Free) > staleChange*max(0, d.Free)+halfUnit
}

// Divide makes a new division. elsewhere is the use that members make other than by requests through this node.
func (s *Shares) Divide(p *Supply, elsewhere map[Key]Use) {
	d := &s.division
	*d = Division{
		Free: p.Free, Outside: s.Outside.Outlook(p.Now, p.Window), number: d.number + 1,
		version: p.Version, at: p.Now, Claims: d.Claims[:0], tiers: d.tiers[:0], steps: d.steps[:0],
	}
	if d.Outside.Rate < p.OutsideAtLeast.Rate {
		d.Outside = p.OutsideAtLeast
	}
	s.each(func(key Key, m *member) {
		m.claim = newClaim(p, key, m, elsewhere[key])
		m.divisionNo = d.number
		d.Claims = append(d.Claims, m.claim)
	})
	for key, use := range elsewhere {
		if s.Members[key.Urgency-1][key.id()] == nil {
			d.Claims = append(d.Claims, newClaim(p, key, &member{Agent: use.Agent}, use))
		}
	}
	// In order, or map order would round the sums differently on each run.
	slices.SortFunc(d.Claims, func(x, y Claim) int { return x.compare(y.Key) })
	d.Total = d.Outside
	for i := range d.Claims {
		c := &d.Claims[i]
		d.Total = d.Total.Plus(c.Outlook)
		if c.Loop && c.present {
			d.Loops++
			d.LoopsUsed += c.Used
		}
		d.most = max(d.most, c.Used, d.LoopsUsed) // beside many small loops, a job is light
		d.Paced += min(1, c.Paced)
		d.Contested = d.Contested || c.demoted
		d.mostRecent = max(d.mostRecent, c.Used, s.Recent(p, c.Key))
		if c.present {
			d.present++
		}
	}
}

func newClaim(p *Supply, key Key, m *member, elsewhere Use) Claim {
	c := Claim{Key: key, Use: m.use(p.Now, p.Size, p.ToReset).Plus(elsewhere), elsewhere: elsewhere}
	c.regular = !c.Job && (m.burst.steady || !m.burst.fast && m.burst.requests > 1)
	c.Runaway = c.Runaway && (c.Urgency != event.High || !m.burst.steady) // steady urgent work was only unlucky
	c.setRank(p, cmp.Or(m.Agent, key.Name))
	c.present = p.Now.Sub(m.Asked) < companyTime || elsewhere.Outlook.Rate > 0 || c.Paced > 0
	c.want = c.steady().Rate * p.ToReset
	if c.Paced > 0 {
		c.want = math.Inf(1)
		c.Outlook.Rate = max(c.Outlook.Rate, pacedDemand*p.Free/p.ToReset)
	} else if !c.Runaway && !m.Split {
		// What it used in each of the last two windows is expected again, while others could still spend it if not.
		c.want = max(c.want, min(min(m.Past[0], m.Past[1])-c.Used, habitShare*p.rate()*p.ToReset))
	}
	return c
}

// A tier is the pool as agents of one rank see it.
type tier struct {
	rank            rank
	demoted, yields bool
	// expected is what higher ranks and outside use should need, and worst the P99 of that.
	expected, worst float64
	// urgent is their demand.
	urgent forecast.Outlook
	// steps are those of the members with whom the rest is shared.
	steps []step
}

// Max-min fairness raises all members' use towards one level, the lowest first, until the share is given out.
// A step is a level at which a member starts to take more, or has all that it wants.
type step struct {
	level  float64
	given  float64 // in all, to reach this level
	taking float64 // members, above this level
}

// outsideMargin of the limit is never paced out while there is outside use, which cannot be slowed and is seen late.
const outsideMargin = 0.008

func (d *Division) tier(p *Supply, r rank, demoted, yields bool) *tier {
	for i := range d.tiers {
		if t := &d.tiers[i]; t.rank == r && t.demoted == demoted && t.yields == yields {
			return t
		}
	}
	var outside forecast.Outlook
	if yields {
		outside = d.Outside
	}
	t := tier{rank: r, demoted: demoted, yields: yields, urgent: outside}
	steady := outside
	first := len(d.steps)
	d.steps = append(d.steps, step{})
	for i := range d.Claims {
		c := &d.Claims[i]
		order := c.rank.compare(r)
		if order > 0 && (!c.demoted || c.Paced == 0) {
			t.urgent = t.urgent.Plus(c.expected(p))
		}
		switch {
		case order > 0 && !c.demoted:
			steady = steady.Plus(c.steady())
			t.expected += c.want
		case order >= 0 || demoted:
			d.steps = append(d.steps, step{level: c.Used, taking: 1})
			if !math.IsInf(c.want, 1) {
				d.steps = append(d.steps, step{level: c.Used + c.want, taking: -1})
			}
		}
	}
	horizon := p.ToReset + p.Grace
	if outside.Rate*p.Window.Seconds() >= 1 {
		horizon += p.Unseen
		t.worst = outsideMargin * p.Limit
	}
	t.expected += outside.Rate * p.ToReset
	t.worst += steady.Quantile(horizon, safeQuantile)
	t.steps = d.steps[first:]
	sumSteps(t.steps)
	d.tiers = append(d.tiers, t)
	return &d.tiers[len(d.tiers)-1]
}

func sumSteps(steps []step) {
	slices.SortFunc(steps, func(x, y step) int { return cmp.Compare(x.level, y.level) })
	for i := 1; i < len(steps); i++ {
		below := steps[i-1]
		steps[i].given = below.given + below.taking*(steps[i].level-below.level)
		steps[i].taking += below.taking
	}
}

// level is the one that a share reaches if one member, which would have stopped at wanted, takes all that it can.
func (t *tier) level(share, wanted float64) float64 {
	over := sort.Search(len(t.steps), func(i int) bool {
		return t.steps[i].given+max(0, t.steps[i].level-wanted) > share
	})
	var s step
	if over > 0 {
		s = t.steps[over-1]
	}
	rest := share - s.given
	if s.taking > 0 && s.level+rest/s.taking <= wanted {
		return s.level + rest/s.taking
	}
	return (rest + s.taking*s.level + wanted) / (s.taking + 1)
}
