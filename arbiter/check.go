package arbiter

import (
	"cmp"
	"math"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// comeBackSoon is the retry given where nothing tells when an obstacle ends.
	comeBackSoon = 5 * time.Second
	// refundRecheck is how often to look for refunds that no answer of this account's brings, such as another node's.
	refundRecheck = 100 * time.Millisecond
)

// A check is one intent's attempt at the gates. Each method asks one part, and keeps the worst obstacle so far.
type check struct {
	now   time.Time
	w     *waiter
	queue *queue
	worst obstacle
}

// firstAnswer holds an intent while another finds out how the pool stands.
func (c *check) firstAnswer(p *pool) {
	if until, probing := p.Probing(c.now); probing && !p.spec.NoHeaders {
		c.worst = awaitAnswers(gate{kind: firstAnswerGate, name: p.Resource}, p.Resource, c.w.in.Cost)
		c.worst.recheck = until
	}
}

func (c *check) outage(o *health.Outage) {
	if until, blocked := o.Blocks(c.now); blocked {
		c.worst.consider(obstacle{
			gate: gate{kind: outageGate}, units: 1, until: until, reason: event.ProviderUnavailable, rule: outageRule,
			final: c.w.in.Urgency != event.High && !c.w.in.DefaultWait,
		})
	}
}

// window keeps to what the provider will allow, and out of others' reserves. A reservation pays drawn of the cost.
func (c *check) window(p *pool, cost, drawn float64) {
	in := c.w.in
	if len(p.Windows) == 0 && p.Limit == 0 {
		if in.Declared && !p.state.unmetered() {
			c.worst.consider(obstacle{
				gate: gate{kind: unknownGate}, resource: p.Resource, until: c.now.Add(comeBackSoon), final: true,
				reason: event.ProviderUnavailable, rule: limitRule,
			})
		}
		return
	}
	beyond := p.OutOfReach(in.Identity)
	if cost > p.Limit-beyond {
		c.worst.consider(obstacle{
			gate: gate{kind: quotaGate}, resource: p.Resource, have: p.Limit - beyond, need: cost, final: true,
			reason: event.HardLimitReached, rule: limitRule, retry: event.RetryNever,
		})
		return
	}
	free := p.Free(c.now) - beyond
	if drawn > 0 {
		// Outside use may have eaten into the reservations; then they are served while anything is left.
		free = min(free+p.Reserved(c.now, nil), max(0, free)+drawn)
	}
	unattributed := p.unattributed()
	short := shortfall{have: free - unattributed, need: cost, refundable: p.InFlight + p.Remote.InFlight + unattributed}
	if short.have < cost {
		short.perWindow = p.Limit
		c.await(p, short, obstacle{
			gate: gate{kind: quotaGate, name: p.Resource}, reason: event.HardLimitReached, rule: limitRule,
		})
		return
	}
	if drawn >= cost || in.Own {
		return
	}
	c.shadowReserves(p, free, cost)
	own, others, largest := p.budgets.reserves(c.now, in)
	if others > 0 && own < cost && free-others < cost {
		short.have = free - others
		short.perWindow = p.Limit - p.budgets.reservedFrom(in)
		c.await(p, short, obstacle{
			gate: gate{kind: reserveGate, name: p.Resource}, reason: event.BudgetExhausted, rule: largest.Name,
		})
	}
}

// A shortfall is an intent's need of more than a pool, or its budget, has for it.
type shortfall struct {
	have, need float64
	// refundable is what answers may yet give back, and perWindow the most that any window offers.
	refundable, perWindow float64
	budget                *policy.Budget // nil for the pool itself
}

// await completes the obstacle for a shortfall: a wait for refunds if they could be enough, or else for a window
// with room.
func (c *check) await(p *pool, short shortfall, ob obstacle) {
	ob.resource = p.Resource
	ob.units = short.need
	ob.have = max(0, short.have)
	ob.need = short.need
	ob.retry = cmp.Or(ob.retry, event.RetryAfterReset)
	switch {
	case short.need > short.perWindow:
		ob.final, ob.retry = true, event.RetryNever
		ob.have = max(0, short.perWindow)
	case short.have+short.refundable >= short.need:
		ob = awaitAnswers(gate{refundGate, p.Resource, ob.rule}, p.Resource, short.need)
		ob.recheck = c.now.Add(refundRecheck)
		if short.budget != nil {
			ob.rule = short.budget.Name
		}
	default:
		ob.until = p.budgets.renewal(c.now, short.budget)
		before := p.ReservedAfter(ob.until, short.budget)
		if !c.w.in.Declared {
			before += c.queue.ahead(c.w, ob.gate, "")
		}
		// Whoever would not fit in the next window either is not held through this one.
		if later := math.Ceil((before+short.need)/short.perWindow) - 1; later > 0 {
			turn := ob.until.Add(time.Duration(later) * (p.Length() + quota.ResetGrace))
			ob.final = c.w.in.Declared || turn.After(c.w.deadline())
		}
		if short.have >= 1 {
			ob.retry = event.RetryShortly // cheaper requests still fit
		}
	}
	c.worst.consider(ob)
}
