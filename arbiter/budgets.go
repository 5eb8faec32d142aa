package arbiter

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// poolBudgets works out how the budgets that cover one pool stand.
type poolBudgets struct{ pool *pool }

func (pb *poolBudgets) set(all []policy.Budget) {
	pb.pool.Budgets = nil
	for i := range all {
		if all[i].CoversPool(pb.pool.Resource) && all[i].CoversOwner(pb.pool.state.opts.Owner) {
			pb.pool.Budgets = append(pb.pool.Budgets, &all[i])
		}
	}
	pb.pool.Recount(pb.pool.Budgets)
}

// of yields the budgets that a spender draws on. Under `each`, that is one of its own.
func (pb *poolBudgets) of(who policy.Spender) iter.Seq[*policy.Budget] {
	return func(yield func(*policy.Budget) bool) {
		for _, b := range pb.pool.Budgets {
			if who.Under(b) && !yield(pb.holder(b, who)) {
				return
			}
		}
	}
}

func (pb *poolBudgets) holder(b *policy.Budget, who policy.Spender) *policy.Budget {
	if b.OwnPeriod() {
		return budget.Holder(pb.pool.state.Periods, b, who)
	}
	return budget.Holder(pb.pool.BudgetUsed, b, who)
}

// all lists the pool's budgets, and after one with `each` those of its holders that any node counts or more names.
func (pb *poolBudgets) all(more ...string) (all []*policy.Budget) {
	p, s := pb.pool, pb.pool.state
	for _, b := range p.Budgets {
		all = append(all, b)
		if !b.Each {
			continue
		}
		keys := slices.Concat(more, sortedKeys(p.BudgetUsed), sortedKeys(p.peers.BudgetUsed),
			sortedKeys(s.Periods), sortedKeys(s.remotePeriods))
		slices.Sort(keys)
		for _, key := range slices.Compact(keys) {
			if own := b.ByKey(key); own != nil && own != b {
				all = append(all, own)
			}
		}
	}
	return all
}

// charge books spending or, with negative units, a refund.
func (pb *poolBudgets) charge(now time.Time, who policy.Spender, units float64) {
	pb.pool.Tally.Charge(pb.pool.Budgets, who, units)
	pb.chargePeriods(now, who, units)
}

func (pb *poolBudgets) chargePeriods(now time.Time, who policy.Spender, units float64) {
	for b := range pb.of(who) {
		if b.OwnPeriod() {
			pb.pool.state.chargePeriod(now, b, units, pb.pool.Length())
		}
	}
}

// chargePeriod books spending under a budget with a period of its own. usual is the length of one that names none.
func (s *state) chargePeriod(now time.Time, b *policy.Budget, units float64, usual time.Duration) {
	ends := b.PeriodEnd(now, usual)
	if b.AcrossOwners { // one owner's part ends with the others'
		ends = cmp.Or(s.opts.Totals.Local(now, b.Key).Ends, ends)
	}
	s.Periods.Charge(now, b.Key, units, ends)
}

// use is what a budget's holders have spent or reserved on every node, and when that is renewed.
func (pb *poolBudgets) use(now time.Time, b *policy.Budget) (use budget.Use) {
	p, s := pb.pool, pb.pool.state
	switch {
	case b.AcrossOwners:
		use = s.opts.Totals.Sum(now, b.Key)
	case b.OwnPeriod():
		use.Period = s.Periods[b.Key].At(now).Plus(s.remotePeriods[b.Key].At(now))
		use.Reserved = p.Reserved(now, b)
	default:
		use.Period = budget.Period{Used: p.BudgetUsed[b.Key] + p.peers.BudgetUsed[b.Key], Ends: p.Refill(now)}
		use.Reserved = p.Reserved(now, b)
	}
	if use.Ends.IsZero() {
		use.Ends = b.PeriodEnd(now, p.Length())
	}
	use.Ends = cmp.Or(b.Until, use.Ends)
	return use
}

// renewal is when a budget, or with nil the pool, can be spent anew.
func (pb *poolBudgets) renewal(now time.Time, b *policy.Budget) time.Time {
	if b == nil {
		return pb.pool.Refill(now)
	}
	return pb.use(now, b).Ends
}

// capOf returns the cap of a budget that an intent is under, and whether the intent must keep to it.
func (pb *poolBudgets) capOf(b *policy.Budget, in *event.Intent) (units float64, binds bool) {
	units, capped := b.CapIn(pb.pool.Limit)
	return units, capped && b.Binds(in.Urgency)
}

// eachReserve yields the reserves with their units. One in units that would leave the others nothing is left out: it
// was written for a larger pool than this owner has.
func (pb *poolBudgets) eachReserve(yield func(*policy.Budget, float64) bool) {
	room := pb.pool.Limit
	for _, b := range pb.pool.Budgets {
		units, set := b.Reserve.Of(pb.pool.Limit)
		if !set || b.Reserve.InUnits() && units >= room {
			continue
		}
		if !b.Shadow {
			room -= units
		}
		if !yield(b, units) {
			return
		}
	}
}

// unspent is what is left of a reserve of so many units.
func (pb *poolBudgets) unspent(now time.Time, b *policy.Budget, units float64) float64 {
	if limit, capped := b.CapIn(pb.pool.Limit); capped {
		units = min(units, limit)
	}
	return max(0, units-pb.use(now, b).Taken())
}

// reserves sums what is left of the reserves that an intent holds, and of the others that bind it, of which it also
// returns the largest. With no intent, all are others.
func (pb *poolBudgets) reserves(now time.Time, in *event.Intent) (own, others float64, largest *policy.Budget) {
	var most float64
	for b, units := range pb.eachReserve {
		left := pb.unspent(now, b, units)
		switch {
		case b.Shadow:
		case in != nil && policy.SpenderOf(in).Under(b):
			own += left
		case in == nil || b.Binds(in.Urgency):
			others += left
			if left > most {
				most, largest = left, b
			}
		}
	}
	return own, others, largest
}

// reservedFrom is how much of every window others' reserves keep from an intent.
func (pb *poolBudgets) reservedFrom(in *event.Intent) (sum float64) {
	for b, units := range pb.eachReserve {
		if !b.Shadow && !policy.SpenderOf(in).Under(b) && b.Binds(in.Urgency) {
			sum += units
		}
	}
	return sum
}
