package arbiter

import (
	"fmt"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// caps keeps to the intent's budgets in a pool.
func (c *check) caps(p *pool, cost float64, f *fleet) {
	in := c.w.in
	if p.spec.Estimated && !in.Declared {
		cost = min(cost, 1) // a guess that is too high must not shut an agent out of what its cap has left
	}
	for b := range p.budgets.of(policy.SpenderOf(in)) {
		c.cap(p, b, cost, f)
	}
}

// dollars keeps to a model call's budgets in dollars. A call that can cost nothing is under none.
func (c *check) dollars(s *state, f *fleet) {
	in := c.w.in
	if in.Model == nil || in.Model.Bound == 0 || in.Model.Subscription {
		return
	}
	for b := range s.spanning(in) {
		if b.USD && b.InForce(c.now) {
			c.cap(s.pool(c.now, in.Resource), b, 1, f)
		}
	}
}

// cap lets an intent go if its cost fits beside the most that the calls in flight can come to. So whatever their
// answers say, only the last to be admitted can end above the cap.
func (c *check) cap(p *pool, b *policy.Budget, cost float64, f *fleet) {
	in := c.w.in
	limit, binds := p.budgets.capOf(b, in)
	if !binds {
		return
	}
	use := p.budgets.use(c.now, b)
	if !b.AcrossOwners {
		use.Pending = p.state.pending(b)
	}
	left := limit - use.Taken() - use.Pending - f.setAside(c.now, b, limit)
	if left >= cost {
		return
	}
	if !b.AcrossOwners {
		use.InFlight = p.state.InFlightUnder(b)
	}
	short := shortfall{have: left, need: cost, refundable: use.InFlight + use.Pending, perWindow: limit, budget: b}
	curable := short.have+short.refundable >= cost
	if b.Shadow {
		if !curable {
			c.wouldRefuse(b)
		}
		return
	}
	ob := obstacle{gate: gate{capGate, p.Resource, b.Key}, reason: event.BudgetExhausted, rule: b.Name}
	if !(policy.Spender{Agent: in.Agent, Identity: in.Identity}).Under(b) {
		// The agent's other work may go on, so it must not be told that nothing is left.
		ob.retry = event.RetryShortly
	}
	if b.USD {
		ob.spent = spentSentence(b, use)
	}
	if b.Once && b.Until.IsZero() && !curable && use.Taken() >= limit {
		short.perWindow = 0 // it is never renewed
	}
	c.await(p, short, ob)
}

// shadowReserves notes the reserves in shadow that would have kept an intent from the free units of a pool.
func (c *check) shadowReserves(p *pool, free, cost float64) {
	in := c.w.in
	for b, units := range p.budgets.eachReserve {
		binds := b.Shadow && b.Binds(in.Urgency) && !policy.SpenderOf(in).Under(b)
		if binds && free-p.budgets.unspent(c.now, b, units) < cost {
			c.wouldRefuse(b)
		}
	}
}

func (c *check) wouldRefuse(b *policy.Budget) {
	if entry := b.Name + " " + policy.Deny.String(); !slices.Contains(c.w.shadowed, entry) {
		c.w.shadowed = append(c.w.shadowed, entry)
	}
}

// spentSentence is what an agent shows its user when a budget in dollars stops it.
func spentSentence(b *policy.Budget, use budget.Use) string {
	view, spent := b.Describe(0), event.USD(use.Used)
	limit := view.Amount(view.Cap)
	switch {
	case b.OfRun():
		return fmt.Sprintf("This run has spent %s of its cap of %s.", spent, limit)
	case b.Once:
		return fmt.Sprintf("%s has spent %s of an operator's limit of %s.", view.Holder(), spent, limit)
	}
	return fmt.Sprintf("%s has spent %s of its budget of %s per %s.", view.Holder(), spent, limit, view.Per)
}

// eachSharedCap visits the caps across owners that a model call needs a lease on, with the most that it can take.
func (f *fleet) eachSharedCap(now time.Time, in *event.Intent, visit func(key string, limit, units float64)) {
	if in.Model == nil || f.leases == nil || f.Isolated {
		return
	}
	for b := range f.state.spanning(in) {
		limit, capped := b.CapIn(0)
		if units := f.state.most(in, b); capped && units > 0 && b.Binds(in.Urgency) && !b.Shadow && b.InForce(now) {
			visit(b.Key, limit, units)
		}
	}
}

// checkSharedCaps has a model call that may otherwise go wait until the other nodes know of it.
func (f *fleet) checkSharedCaps(c *check) {
	in := c.w.in
	if c.worst.gate.kind != noGate && c.worst.gate.kind != leaseGate {
		return
	}
	f.eachSharedCap(c.now, in, func(key string, limit, units float64) {
		if !f.state.opts.Totals.Leased(c.now, key, limit, in.ID, units) {
			c.worst = awaitAnswers(gate{kind: leaseGate, name: key}, in.Resource, in.Cost)
		}
	})
}

func (f *fleet) takeSharedCaps(now time.Time, in *event.Intent) {
	f.eachSharedCap(now, in, func(key string, _, units float64) { f.state.opts.Totals.TakeLease(key, units) })
}
