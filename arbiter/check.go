package arbiter

import (
	"math"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A check is one intent's attempt at the gates. Each method asks one part, and keeps the worst obstacle so far.
type check struct {
	now   time.Time
	w     *waiter
	queue *queue
	worst obstacle
}

func (c *check) rule() {
	w := c.w
	if !c.now.Before(w.notBefore) {
		return
	}
	wait := obstacle{gate: gate{kind: ruleGate}, resource: w.parts[0].resource, until: w.notBefore, reason: event.PolicyWait, rule: w.ruling.WaitRule}
	if w.ruling.Action == policy.Defer {
		wait.reason, wait.rule, wait.retry = event.DeferUntilReset, w.ruling.Rule, event.RetryAfterReset
	}
	c.worst.consider(wait)
}

// firstAnswer holds an intent while another finds out how the pool stands.
func (c *check) firstAnswer(p *pool) {
	if until, probing := p.Probing(c.now); probing && !p.spec.NoHeaders {
		c.worst = obstacle{gate: gate{kind: firstAnswerGate, name: p.Resource}, resource: p.Resource, units: c.w.in.Cost,
			recheck: until, reason: event.AwaitingAnswers}
	}
}

func (c *check) pause(p *health.Pause, name, reason string) {
	if c.now.Before(p.Until) {
		c.worst.consider(obstacle{gate: gate{kind: pauseGate, name: name}, units: 1, until: p.Until, reason: reason, rule: "provider/back-off"})
	}
}

func (c *check) outage(o *health.Outage) {
	if until, blocked := o.Blocks(c.now); blocked {
		c.worst.consider(obstacle{gate: gate{kind: outageGate}, units: 1, until: until,
			reason: event.ProviderUnavailable, rule: "provider/emergency-stop", final: c.w.in.Urgency != event.High && !c.w.in.DefaultWait})
	}
}

// window keeps to what the provider will allow, and out of others' reserves. A reservation pays drawn of the cost.
func (c *check) window(p *pool, cost, drawn float64) {
	in := c.w.in
	if len(p.Windows) == 0 && p.Limit == 0 {
		if in.Declared && !p.state.unmetered() {
			c.worst.consider(obstacle{gate: gate{kind: unknownGate}, resource: p.Resource, until: c.now.Add(5 * time.Second), final: true,
				reason: event.ProviderUnavailable, rule: limitRule})
		}
		return
	}
	beyond := p.OutOfReach(in.Identity)
	if cost > p.Limit-beyond {
		c.worst.consider(obstacle{gate: gate{kind: quotaGate}, resource: p.Resource, final: true, retry: event.RetryNever,
			reason: event.HardLimitReached, rule: limitRule, have: p.Limit - beyond, need: cost})
		return
	}
	free := p.Free(c.now) - beyond
	if drawn > 0 {
		// Outside use may have eaten into the reservations; then they are served while anything is left.
		free = min(free+p.Reserved(c.now, nil), max(0, free)+drawn)
	}
	unattributed := p.unattributed()
	refundable := p.InFlight + p.Remote.InFlight + unattributed
	if free-unattributed < cost {
		c.shortfall(p, obstacle{gate: gate{kind: quotaGate, name: p.Resource}, have: free - unattributed, need: cost,
			reason: event.HardLimitReached, rule: limitRule, retry: event.RetryAfterReset}, refundable, p.Limit, nil)
		return
	}
	if drawn >= cost || in.Own {
		return
	}
	if own, others, largest := p.budgets.reserves(c.now, in); others > 0 && own < cost && free-others < cost {
		c.shortfall(p, obstacle{gate: gate{kind: reserveGate, name: p.Resource}, have: free - others, need: cost,
			reason: event.BudgetExhausted, rule: largest.Name, retry: event.RetryAfterReset}, refundable, p.Limit-p.budgets.reservedFrom(in), nil)
	}
}

// caps keeps to the intent's budgets.
func (c *check) caps(p *pool, cost float64, f *fleet) {
	in := c.w.in
	if p.spec.Estimated && !in.Declared {
		cost = min(cost, 1) // a guess that is too high must not shut an agent out of what its cap has left
	}
	for _, b := range p.budgets.list {
		limit, binds := p.budgets.capOf(b, in)
		if !binds {
			continue
		}
		left := limit - p.budgets.use(c.now, b).Taken() - f.setAside(c.now, b, limit)
		if left >= cost {
			continue
		}
		ob := obstacle{gate: gate{capGate, p.Resource, b.Name}, have: left, need: cost,
			reason: event.BudgetExhausted, rule: b.Name, retry: event.RetryAfterReset}
		if !(policy.Spender{Agent: in.Agent, Identity: in.Identity}).Under(b) {
			ob.retry = event.RetryShortly // the agent's other work may go on, so it must not be told that nothing is left
		}
		c.shortfall(p, ob, p.budgets.refundable(c.now, b), limit, b)
	}
}

// shortfall has an intent that needs more than there is wait for refunds if they could be enough, or else for a
// window with room. perWindow is the most that any window offers it, and b its budget, if any.
func (c *check) shortfall(p *pool, ob obstacle, refundable, perWindow float64, b *policy.Budget) {
	ob.resource, ob.units = p.Resource, ob.need
	switch {
	case ob.need > perWindow:
		ob.final, ob.retry, ob.have = true, event.RetryNever, perWindow
	case ob.have+refundable >= ob.need:
		ob = obstacle{gate: gate{refundGate, p.Resource, ob.rule}, resource: p.Resource, units: ob.need,
			recheck: c.now.Add(100 * time.Millisecond), reason: event.AwaitingAnswers}
	default:
		ob.until = p.Refill(c.now)
		if b != nil {
			ob.until = p.budgets.use(c.now, b).Ends
		}
		before := p.ReservedAfter(ob.until, b)
		if !c.w.in.Declared {
			before += c.queue.ahead(c.w, ob.gate, "")
		}
		// Whoever would not fit in the next window either is not held through this one.
		if later := math.Ceil((before+ob.need)/perWindow) - 1; later > 0 {
			ob.final = c.w.in.Declared || ob.until.Add(time.Duration(later)*(p.Length()+quota.ResetGrace)).After(c.w.deadline())
		}
		if ob.have >= 1 {
			ob.retry = event.RetryShortly // cheaper requests still fit
		}
	}
	ob.have = max(0, ob.have)
	c.worst.consider(ob)
}
