package arbiter

import (
	"fmt"
	"math"
	"time"

	"github.com/ratelord/ratelord/internal/event"
	"github.com/ratelord/ratelord/internal/policy"
)

// probePatience is how long the others wait for a pool's first answer before one more may try.
const probePatience = time.Second

// A gate is one thing that can keep an intent waiting.
type gate struct {
	kind      gateKind
	name, key string
}

type gateKind uint8

const (
	noGate gateKind = iota

	// These open when answers arrive.
	firstAnswerGate
	refundGate
	slotGate
	leaseGate

	// These open at a known time.
	ruleGate
	pauseGate
	outageGate
	unknownGate
	capGate
	reserveGate
	quotaGate
	paceGate
	meterGate
)

// An obstacle is a gate as one intent meets it.
type obstacle struct {
	gate     gate
	resource string
	units    float64
	// until is when the gate opens for the head of the line, and turn when it should for this intent.
	until, turn time.Time
	// look is when to try again, should nothing happen before.
	look time.Time
	// spacing is the time that the intent takes of the gate, and latest the furthest that a retry is put off.
	spacing time.Duration
	latest  time.Time
	// final refuses even an intent that could wait.
	final bool

	reason, rule string
	retry        event.Retry
	// have and need are the figures that advice quotes.
	have, need float64
}

func (ob *obstacle) awaitsAnswers() bool { return ob.gate.kind > noGate && ob.gate.kind < ruleGate }

// heldReason is the reason given when the intent is served later rather than refused.
func (ob *obstacle) heldReason() string {
	if kind := ob.gate.kind; kind == capGate || kind == reserveGate || kind == quotaGate {
		return event.DeferUntilReset
	}
	return ob.reason
}

// consider keeps the worse of two obstacles: one that never opens, else the one that opens last.
func (ob *obstacle) consider(other obstacle) {
	other.turn = later(other.turn, other.until)
	other.look = earlier(other.look, other.until)
	if ob.gate.kind == noGate || ob.retry != event.RetryNever && (other.retry == event.RetryNever || other.turn.After(ob.turn)) {
		*ob = other
	}
}

func (ob *obstacle) advice() string {
	switch ob.gate.kind {
	case capGate:
		return fmt.Sprintf("a higher cap in %s: %.0f of it were left, and %.0f needed", ob.rule, ob.have, ob.need)
	case reserveGate:
		return fmt.Sprintf("a smaller reserve in %s: %.0f were left outside reserves, and %.0f needed", ob.rule, ob.have, ob.need)
	case quotaGate:
		return fmt.Sprintf("more quota: %.0f could be spent, and %.0f were needed", ob.have, ob.need)
	case paceGate:
		return fmt.Sprintf("high urgency, a reserve, or a slower pace: it had used %.0f, and %.0f of its fair share were left", ob.need, ob.have)
	case meterGate, slotGate:
		return fmt.Sprintf("a slower pace or a higher %s, of which it could use %.0f", ob.rule, ob.have)
	case pauseGate:
		return "the end of the pause that followed the provider's refusal"
	case outageGate:
		return "the provider answering again"
	case unknownGate:
		return "a known limit: send one request for this resource through the proxy, or let the daemon poll"
	}
	return "answers to the requests in flight"
}

// awaitsFirstAnswer holds an intent while another finds out how the pool stands.
func (a *Account) awaitsFirstAnswer(now time.Time, w *waiter, ob *obstacle) bool {
	if w.in.Declared || w.in.Cost == 0 {
		return false
	}
	p := a.pool(now, w.in.Resource)
	if p.Flying == 0 || p.Unmetered {
		return false
	}
	since := p.LastSent
	if tight := p.tightest(); tight != nil && !p.stale(now) {
		if tight.Answered {
			return false
		}
		since = p.FirstSent // a poll is second best, but it will do if the answer is slow
	}
	if !now.Before(since.Add(probePatience)) {
		return false
	}
	*ob = obstacle{gate: gate{kind: firstAnswerGate, name: p.resource}, resource: p.resource, units: w.in.Cost,
		look: since.Add(probePatience), reason: event.AwaitingAnswers}
	return true
}

// findObstacle leaves ob empty if the intent may go now.
func (a *Account) findObstacle(now time.Time, w *waiter, ob *obstacle) {
	if now.Before(w.notBefore) {
		wait := obstacle{gate: gate{kind: ruleGate}, resource: w.parts[0].resource, until: w.notBefore, reason: event.PolicyWait, rule: w.ruling.WaitRule}
		if w.ruling.Action == policy.Defer {
			wait.reason, wait.rule, wait.retry = event.DeferUntilReset, w.ruling.Rule, event.RetryAfterReset
		}
		ob.consider(wait)
	}
	if w.in.Shared {
		return
	}
	a.checkBackoff(now, w, ob)
	for i := range w.parts {
		if part := &w.parts[i]; part.cost > 0 {
			p := a.pool(now, part.resource)
			a.checkPause(now, &p.Pause, p.resource, event.HardLimitReached, ob)
			drawn := min(part.cost, a.drawable(now, w.in))
			a.checkQuota(now, w, p, part.cost, drawn, ob)
			if drawn < part.cost && !w.in.Own {
				a.checkCaps(now, w, p, part.cost-drawn, ob)
				a.checkPace(now, w, p, part, ob)
			}
		}
	}
	a.checkSecondary(now, w, ob)
	if ob.gate.kind == noGate || w.in.Declared && !ob.final && ob.heldReason() != event.DeferUntilReset && !ob.turn.After(w.deadline()) {
		a.checkLeases(now, w, ob)
	}
}

func (a *Account) checkPause(now time.Time, p *pause, name, reason string, ob *obstacle) {
	if now.Before(p.Until) {
		ob.consider(obstacle{gate: gate{kind: pauseGate, name: name}, units: 1, until: p.Until, reason: reason, rule: "provider/back-off"})
	}
}

func (a *Account) checkBackoff(now time.Time, w *waiter, ob *obstacle) {
	a.checkPause(now, &a.Pause, "", event.SecondaryLimit, ob)
	if w.in.Write {
		a.checkPause(now, &a.WritePause, "writes", event.SecondaryLimit, ob)
	}
	// A declared intent is no trial, since nobody reports how it went.
	if o := &a.Outage; o.down(now) && (now.Before(o.Trial) || w.in.Declared || w.in.Own) {
		stop := obstacle{gate: gate{kind: outageGate}, units: 1, until: later(o.Trial, now.Add(time.Millisecond)),
			reason: event.ProviderUnavailable, rule: "provider/emergency-stop", final: w.in.Urgency != event.High}
		if w.in.Declared {
			stop.until = now.Add(o.Interval)
		}
		if !w.in.Own || now.Before(o.Trial) {
			ob.consider(stop)
		}
	}
}

// checkQuota keeps to what the provider will allow, and out of others' reserves.
func (a *Account) checkQuota(now time.Time, w *waiter, p *pool, cost, drawn float64, ob *obstacle) {
	if len(p.Windows) == 0 && p.Limit == 0 {
		if w.in.Declared && !a.unmetered() {
			ob.consider(obstacle{gate: gate{kind: unknownGate}, resource: p.resource, until: now.Add(5 * time.Second), final: true,
				reason: event.ProviderUnavailable, rule: "provider/limit"})
		}
		return
	}
	beyond := p.outOfReach(w.in.Identity)
	if cost > p.Limit-beyond {
		ob.consider(obstacle{gate: gate{kind: quotaGate}, resource: p.resource, final: true, retry: event.RetryNever,
			reason: event.HardLimitReached, rule: "provider/limit", have: p.Limit - beyond, need: cost})
		return
	}
	free := a.free(now, p) - beyond
	if drawn > 0 {
		// Outside use may have eaten into the reservations; then they are served while anything is left.
		free = min(free+a.reserved(now, p, nil), max(0, free)+drawn)
	}
	unplaced := a.unplaced(p)
	refundable := p.InFlight + p.peers.inFlight + unplaced
	shortfall := obstacle{gate: gate{kind: quotaGate, name: p.resource}, have: free - unplaced, need: cost,
		reason: event.HardLimitReached, rule: "provider/limit", retry: event.RetryAfterReset}
	if a.checkFit(now, w, p, &shortfall, refundable, p.Limit, nil, ob) || drawn >= cost || w.in.Own || len(p.budgets) == 0 {
		return
	}
	who := spenderOf(w.in)
	if own, others, largest := a.reserves(now, p, &who); others > 0 && own < cost {
		shortfall.gate.kind, shortfall.have = reserveGate, free-others
		shortfall.reason, shortfall.rule = event.BudgetExhausted, largest.Name
		a.checkFit(now, w, p, &shortfall, refundable, p.Limit-p.reservedFrom(who), nil, ob)
	}
}

func (a *Account) checkCaps(now time.Time, w *waiter, p *pool, cost float64, ob *obstacle) {
	who := spenderOf(w.in)
	for _, b := range p.budgets {
		limit, capped := p.capOf(b)
		if !capped || !who.under(b) {
			continue
		}
		left := limit - a.budgetUsed(now, p, b) - a.unseenUse(p, b, cost)
		if left >= cost {
			continue
		}
		shortfall := obstacle{gate: gate{capGate, p.resource, b.Name}, have: left, need: cost,
			reason: event.BudgetExhausted, rule: b.Name, retry: event.RetryAfterReset}
		if who.Workload = ""; !who.under(b) {
			shortfall.retry = event.RetryShortly // the agent's other work may go on, so it must not be told that nothing is left
		}
		who.Workload = w.in.Workload
		a.checkFit(now, w, p, &shortfall, a.inFlightUnder(p, b), limit, b, ob)
	}
}

// checkFit reports whether shortfall's need exceeds what it has. The intent then waits for refunds if they could
// be enough, or else for a window with room. perWindow is the most that any window offers it, and b its budget, if any.
func (a *Account) checkFit(now time.Time, w *waiter, p *pool, shortfall *obstacle, refundable, perWindow float64, b *budget, ob *obstacle) bool {
	if shortfall.have >= shortfall.need {
		return false
	}
	s := *shortfall
	s.resource, s.units = p.resource, s.need
	switch {
	case s.need > perWindow:
		s.final, s.retry, s.have = true, event.RetryNever, perWindow
	case s.have+refundable >= s.need:
		s = obstacle{gate: gate{refundGate, p.resource, s.rule}, resource: p.resource, units: s.need,
			look: now.Add(100 * time.Millisecond), reason: event.AwaitingAnswers}
	default:
		s.until = a.refill(now, p)
		before := a.reservedAfter(s.until, p, b)
		if !w.in.Declared {
			before += a.ahead(w, s.gate)
		}
		// Whoever would not fit in the next window either is not held through this one.
		if later := math.Ceil((before+s.need)/perWindow) - 1; later > 0 {
			s.final = w.in.Declared || s.until.Add(time.Duration(later)*(p.length()+resetGrace)).After(w.deadline())
		}
		if s.have >= 1 {
			s.retry = event.RetryShortly // cheaper requests still fit
		}
	}
	s.have = max(0, s.have)
	ob.consider(s)
	return true
}

func (a *Account) checkPace(now time.Time, w *waiter, p *pool, part *part, ob *obstacle) {
	if part.perUnit = 0; part.fairRule == "" || w.in.Urgency == event.High || w.in.LikelyFree || len(p.Windows) == 0 {
		return
	}
	if who := spenderOf(w.in); len(p.budgets) > 0 {
		if own, _, _ := a.reserves(now, p, &who); own >= part.cost {
			return
		}
	}
	s := a.standing(now, p, w.in.Agent, w.in.Urgency)
	perUnit, paced := a.pace(now, p, &s, part.cost)
	if !paced || a.free(now, p) < part.cost {
		return
	}
	part.perUnit = perUnit
	slow := obstacle{gate: gate{kind: paceGate, name: p.resource}, resource: p.resource, units: part.cost,
		until: a.refill(now, p), latest: a.refill(now, p), look: now.Add(p.divisionLife()),
		reason: event.RiskTooHigh, rule: part.fairRule, have: s.room, need: s.used}
	if s.tier.share >= part.cost {
		slow.spacing = duration(perUnit.Seconds() * part.cost)
		last := now.Add(-paceBurst * perUnit).Add(-perUnit)
		if m := p.findMember(w.in.Agent, w.in.Urgency); m != nil {
			last = later(m.turn, now.Add(-slow.spacing).Add(-paceBurst*perUnit))
		}
		// By the reset all of the share is released, however slow the pace.
		slow.until = earlier(last.Add(slow.spacing), a.reset(now, p))
		ahead := a.ahead(w, slow.gate)
		if w.ticketed || !slow.until.After(now) && (ahead == 0 || w.announced) {
			return
		}
		slow.until = later(slow.until, now.Add(time.Millisecond))
		slow.turn = earlier(slow.until.Add(duration(perUnit.Seconds()*ahead)), slow.latest)
	}
	ob.consider(slow)
}

// noteThrottled marks an agent that its pace or an empty pool holds back as wanting more than there is.
func (a *Account) noteThrottled(now time.Time, w *waiter, ob *obstacle) {
	if ob.gate.kind != paceGate {
		return
	}
	p := a.pool(now, ob.resource)
	m := p.findMember(w.in.Agent, w.in.Urgency)
	if m == nil {
		return
	}
	if !now.Before(m.eagerUntil) {
		m.eagerRate = m.Demand.Outlook(now, p.length()).Rate
		p.division.invalidate()
	}
	m.eagerUntil = later(m.eagerUntil, earlier(ob.turn, now.Add(p.length()/20)).Add(p.length()/120))
}

// unmetered reports whether the provider has shown no limit for anything.
func (a *Account) unmetered() (some bool) {
	for _, p := range a.Pools {
		if p.Limit > 0 {
			return false
		}
		some = some || p.Unmetered
	}
	return some
}
