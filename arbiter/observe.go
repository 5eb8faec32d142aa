package arbiter

import (
	"fmt"
	"maps"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Settle takes in what came of an approved request. It returns the most that the limit headers show the request to
// have cost, or 0 if they do not tell, and whether nothing else was in flight to blur that figure.
func (a *Account) Settle(now time.Time, in *event.Intent, u event.Usage, limits *event.Limits) (atMost float64, exact bool) {
	if len(in.Draws) > 0 {
		a.settleExtras(now, in, &u)
	}
	f, flew := a.state.Flights[in.ID]
	r := event.Record{Types: event.UsageObserved, Intent: in, Usage: &u}
	if limits != nil {
		r.Types, r.Limits = r.Types|event.LimitsObserved, []event.Limits{*limits}
		if limits.Resource != in.Resource {
			billed := *in
			billed.Resource = limits.Resource
			r.Intent = &billed
		} else if flew && u.Cost > 0 {
			atMost, exact = a.state.pool(now, f.Resource).Measure(f, limits)
			exact = exact && a.fleet.Others() == 0
		}
	}
	if u.Ceiling > 0 && atMost > 0 && (atMost < u.Cost || exact && atMost <= u.Ceiling) {
		u.Cost = atMost
	}
	wasDown := a.state.Outage.Down(now)
	p := a.state.pool(now, r.Intent.Resource)
	version, limit := p.Version, p.Limit
	a.state.emit(now, r)
	if flew && u.Cost > f.Cost {
		a.fleet.takeLeases(now, a.state.pool(now, f.Resource), in, u.Cost-f.Cost)
	}

	if health.Failed(&u) || u.Refusal != 0 {
		a.state.emit(now, event.Record{Types: event.ProviderError, Intent: r.Intent, Notice: &event.Notice{Message: describeFailure(&u)}})
	}
	if down := a.state.Outage.Down(now); down != wasDown {
		notice := &event.Notice{From: api.OK, To: api.Degraded, Message: "emergency stop: the provider keeps failing"}
		if !down {
			notice = &event.Notice{From: api.Degraded, To: api.OK, Message: "the provider answers again"}
		}
		a.state.notify(now, event.PolicyStateChange, "", nil, notice)
	}
	if limits != nil {
		a.findOutside(now, limits)
	}
	a.afterAnswer(now, in, p.Version != version || p.Limit != limit || wasDown)
	return atMost, exact
}

// afterAnswer looks at the gates that an answer can open: all of them, if it brought news.
func (a *Account) afterAnswer(now time.Time, in *event.Intent, news bool) {
	if news {
		a.reconsider(now)
		return
	}
	a.queue.serveGates(now, func(g gate) bool {
		switch g.kind {
		case firstAnswerGate, refundGate, slotGate:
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

// settleExtras records what a request took from each resource but its own, whose cost it puts in u.
func (a *Account) settleExtras(now time.Time, in *event.Intent, u *event.Usage) {
	spent := maps.Clone(in.Draws)
	for resource := range spent {
		spent[resource] = 0
		if u.Spent == nil && u.Cost > 0 {
			spent[resource], u.Estimated = in.Cost*in.Draws[resource], true // it was sent, and nothing more is known
		}
	}
	maps.Copy(spent, u.Spent)
	for _, resource := range sortedKeys(spent) {
		if resource != in.Resource {
			a.state.emit(now, event.Record{Types: event.UsageObserved, Intent: extra(in, resource),
				Usage: &event.Usage{Outcome: u.Outcome, Status: u.Status, Cost: spent[resource], Estimated: u.Estimated}})
		}
	}
	u.Cost = spent[in.Resource]
}

// Observe takes in the limit headers of a request that draws on several pools. Its Settle follows when the body ends.
func (a *Account) Observe(now time.Time, in *event.Intent, u event.Usage, limits []event.Limits) {
	news := false
	for i, l := range limits {
		part := in
		if l.Resource != in.Resource {
			part = extra(in, l.Resource)
		}
		news = news || a.state.pool(now, l.Resource).Limit != l.Limit
		a.state.emit(now, event.Record{Types: event.LimitsObserved, Intent: part, Limits: limits[i : i+1],
			Usage: &event.Usage{Status: u.Status, Date: u.Date, Elapsed: u.Elapsed}})
	}
	if p := a.state.pool(now, in.Resource); p.Bucket == nil && u.Status < 300 {
		p.SeeNoLimits(now) // Settle records the same, but others should not wait for a long stream to end
	}
	a.afterAnswer(now, in, news)
}

// Disown takes a request in flight off the books, since its answer has named another owner. It returns the intents
// being held, which get no verdict here.
func (a *Account) Disown(now time.Time, in *event.Intent) (held []*event.Intent) {
	eachDraw(in, func(part *event.Intent) {
		moved := *part
		moved.Draws = nil
		a.state.emit(now, event.Record{Types: event.UsageObserved, Intent: &moved, Usage: &event.Usage{Outcome: event.Moved}})
	})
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
	a.state.emit(now, event.Record{Types: event.LimitsPolled, Intent: in, Usage: &event.Usage{Date: date}, Limits: limits})
	for i := range limits {
		a.findOutside(now, &limits[i])
	}
	a.reconsider(now)
}

// findOutside reports spending that nothing sent or reserved here can explain.
func (a *Account) findOutside(now time.Time, limits *event.Limits) {
	p := a.state.pool(now, limits.Resource)
	if w := p.Window(limits.Reset); w != nil {
		if theirs, final := a.fleet.spent(p, w); final {
			p.reportOutside(now, w, w.Used-theirs)
		}
	}
}

func describeFailure(u *event.Usage) string {
	switch {
	case u.Refusal == event.RefusedQuota:
		return "the provider refused: the pool is empty"
	case u.Refusal != 0:
		return "the provider refused: a secondary limit"
	case u.Outcome == event.Failed:
		return "the provider could not be reached"
	case u.Outcome == event.Lost:
		return "the provider broke off without an answer"
	}
	return fmt.Sprint("the provider answered ", u.Status)
}
