package arbiter

import (
	"fmt"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Settle takes in what came of an approved request, and the limits that its answer showed. It returns the most that
// those show the request to have cost, or 0 if they do not tell, and whether nothing else was in flight to blur that.
func (a *Account) Settle(
	now time.Time, in *event.Intent, u event.Usage, limits []event.Limits,
) (atMost float64, exact bool) {
	a.state.price(now, in, &u)
	billed := billedTo(in, limits)
	news := a.settleOthers(now, billed, &u, limits)
	if u.Spent != nil {
		u.Cost = u.Spent[billed.Resource]
	}
	own := limitsOf(billed.Resource, limits)
	f, flew := a.state.Flights[in.ID]
	if flew && billed == in && own != nil && u.Cost > 0 {
		atMost, exact = a.state.pool(now, f.Resource).Measure(f, &own[0])
		exact = exact && a.fleet.Others() == 0
	}
	if u.Ceiling > 0 && atMost > 0 && (atMost < u.Cost || exact && atMost <= u.Ceiling) {
		u.Cost = atMost
	}

	wasDown := a.state.Outage.Down(now)
	news = a.recordAnswer(now, event.UsageObserved, billed, &u, own) || news
	if flew && u.Cost > f.Cost {
		a.fleet.takeLeases(now, a.state.pool(now, f.Resource), in, u.Cost-f.Cost)
	}
	a.reportFailure(now, billed, &u, wasDown)
	a.findOutside(now, limits)
	a.afterAnswer(now, in, news || wasDown)
	return atMost, exact
}

// billedTo returns the request under the pool that was charged for it, which may not be the one predicted.
func billedTo(in *event.Intent, limits []event.Limits) *event.Intent {
	for i := range limits {
		if limits[i].Billed && limits[i].Resource != in.Resource {
			billed := *in
			billed.Resource = limits[i].Resource
			return &billed
		}
	}
	return in
}

// limitsOf returns a pool's limits as a list of one, or nil.
func limitsOf(resource string, limits []event.Limits) []event.Limits {
	for i := range limits {
		if limits[i].Resource == resource {
			return limits[i : i+1]
		}
	}
	return nil
}

// settleOthers records an answer's part in each pool but the request's own. It reports whether any has changed.
func (a *Account) settleOthers(now time.Time, in *event.Intent, u *event.Usage, limits []event.Limits) (news bool) {
	var others []string
	add := func(resource string) {
		if resource != in.Resource && !slices.Contains(others, resource) {
			others = append(others, resource)
		}
	}
	for resource := range in.Draws {
		add(resource)
	}
	for resource := range u.Spent {
		add(resource)
	}
	for i := range limits {
		add(limits[i].Resource)
	}
	slices.Sort(others)
	for _, resource := range others {
		part := event.Usage{Outcome: u.Outcome, Status: u.Status, Cost: u.Spent[resource]}
		if u.Spent == nil && u.Cost > 0 { // it was sent, and nothing more is known
			part.Cost = u.Cost * in.Draws[resource]
			u.Estimated = u.Estimated || a.state.pool(now, resource).spec.Estimated
		}
		part.Estimated = u.Estimated
		shown := limitsOf(resource, limits)
		if shown != nil {
			part.Date, part.Elapsed = u.Date, u.Elapsed
		}
		news = a.recordAnswer(now, event.UsageObserved, partFor(in, resource), &part, shown) || news
	}
	return news
}

// Observe takes in an answer's limits ahead of its Settle, where the cost is known only at the end of the body.
func (a *Account) Observe(now time.Time, in *event.Intent, u event.Usage, limits []event.Limits) {
	a.state.adoptCall(in)
	news := false
	for i := range limits {
		headers := &event.Usage{Status: u.Status, Date: u.Date, Elapsed: u.Elapsed}
		news = a.recordAnswer(now, 0, partFor(in, limits[i].Resource), headers, limits[i:i+1]) || news
	}
	if p := a.state.pool(now, in.Resource); p.showsNoLimits(&u) {
		p.SeeNoLimits(now) // Settle records the same, but others should not wait for a long stream to end
	}
	a.findOutside(now, limits)
	a.afterAnswer(now, in, news)
}

// recordAnswer emits an answer's part in one pool, and reports whether that has a new window or limit.
func (a *Account) recordAnswer(
	now time.Time, types event.Type, in *event.Intent, u *event.Usage, limits []event.Limits,
) (news bool) {
	if limits != nil {
		types |= event.LimitsObserved
	}
	p := a.state.pool(now, in.Resource)
	version, limit := p.Version, p.Limit
	a.state.emit(now, event.Record{Types: types, Intent: in, Usage: u, Limits: limits})
	return p.Version != version || p.Limit != limit
}

// reportFailure records a failure or a refusal, and the start or end of an emergency stop.
func (a *Account) reportFailure(now time.Time, in *event.Intent, u *event.Usage, wasDown bool) {
	if health.Failed(u) || u.Refusal != 0 {
		notice := &event.Notice{Message: describeFailure(u)}
		a.state.emit(now, event.Record{Types: event.ProviderError, Intent: in, Notice: notice})
	}
	if a.state.Outage.Down(now) == wasDown {
		return
	}
	notice := &event.Notice{From: api.OK, To: api.Degraded, Message: "emergency stop: the provider keeps failing"}
	if wasDown {
		notice = &event.Notice{From: api.Degraded, To: api.OK, Message: "the provider answers again"}
	}
	a.state.notify(now, event.PolicyStateChange, "", nil, notice)
}

// afterAnswer looks at the gates that an answer can open: all of them, if it brought news.
func (a *Account) afterAnswer(now time.Time, in *event.Intent, news bool) {
	if news {
		a.reconsider(now)
		return
	}
	a.queue.serveGates(now, func(g gate) bool {
		switch g.kind {
		case firstAnswerGate, refundGate, slotGate, pauseGate:
			return true
		case meterGate:
			return g.key == "" // those that count response times have no key
		case quotaGate, reserveGate, capGate, bucketGate:
			return g.name == in.Resource || in.Draws[g.name] > 0
		}
		return false
	}, a.place)
	a.catchUp(now)
}

// Disown takes a request in flight off the books, since its answer has named another owner. It returns the intents
// being held, which get no verdict here.
func (a *Account) Disown(now time.Time, in *event.Intent) (held []*event.Intent) {
	for draw := range in.EachDraw {
		moved := *partFor(in, draw.Pool)
		moved.Draws = nil
		a.recordAnswer(now, event.UsageObserved, &moved, &event.Usage{Outcome: event.Moved}, nil)
	}
	for _, w := range a.queue.oldestFirst() {
		if w.in.Identity == in.Identity {
			a.queue.leave(now, w)
			held = append(held, w.in)
		}
	}
	return held
}

// Polled takes in the provider's own summary of the owner's pools.
func (a *Account) Polled(now time.Time, in *event.Intent, date time.Time, limits []event.Limits) {
	usage := &event.Usage{Date: date}
	a.state.emit(now, event.Record{Types: event.LimitsPolled, Intent: in, Usage: usage, Limits: limits})
	a.findOutside(now, limits)
	a.reconsider(now)
}

// findOutside reports spending that nothing sent or reserved here can explain.
func (a *Account) findOutside(now time.Time, limits []event.Limits) {
	for i := range limits {
		p := a.state.pool(now, limits[i].Resource)
		w := p.Window(limits[i].Reset)
		if w == nil {
			continue
		}
		if theirs, final := a.fleet.spent(p, w); final {
			p.reportOutside(now, w, w.Used-theirs)
		}
	}
}

func describeFailure(u *event.Usage) string {
	switch {
	case u.Refusal != 0:
		return "the provider refused: " + u.Refusal.String()
	case u.Outcome == event.Failed:
		return "the provider could not be reached"
	case u.Outcome == event.Lost:
		return "the provider broke off without an answer"
	}
	return fmt.Sprint("the provider answered ", u.Status)
}
