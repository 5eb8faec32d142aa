package arbiter

import (
	"cmp"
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
		if all[i].CoversPool(pb.pool.Resource) {
			pb.pool.Budgets = append(pb.pool.Budgets, &all[i])
		}
	}
	pb.pool.Recount(pb.pool.Budgets)
}

// charge books spending or, with negative units, a refund.
func (pb *poolBudgets) charge(now time.Time, who policy.Spender, units float64) {
	pb.pool.Tally.Charge(pb.pool.Budgets, who, units)
	pb.chargePeriods(now, who, units)
}

func (pb *poolBudgets) chargePeriods(now time.Time, who policy.Spender, units float64) {
	s := pb.pool.state
	for _, b := range pb.pool.Budgets {
		if !b.OwnPeriod() || !who.Under(b) {
			continue
		}
		ends := now.Add(cmp.Or(b.Per, pb.pool.Length()))
		if b.AcrossOwners { // one owner's part ends with the others'
			ends = cmp.Or(s.opts.Totals.Local(now, b.Name).Ends, ends)
		}
		s.Periods.Charge(now, b.Name, units, ends)
	}
}

// use is what a budget's holders have spent or reserved on every node, and when that is renewed.
func (pb *poolBudgets) use(now time.Time, b *policy.Budget) (use budget.Use) {
	p, s := pb.pool, pb.pool.state
	switch {
	case b.AcrossOwners:
		use = s.opts.Totals.Sum(now, b.Name)
	case b.OwnPeriod():
		use.Period = s.Periods[b.Name].At(now).Plus(s.remotePeriods[b.Name].At(now))
		use.Reserved = p.Reserved(now, b)
	default:
		use.Period = budget.Period{Used: p.BudgetUsed[b.Name] + p.peers.BudgetUsed[b.Name], Ends: p.Refill(now)}
		use.Reserved = p.Reserved(now, b)
	}
	use.Ends = cmp.Or(use.Ends, now.Add(cmp.Or(b.Per, p.Length())))
	return use
}

// renewal is when a budget, or with nil the pool, can be spent anew.
func (pb *poolBudgets) renewal(now time.Time, b *policy.Budget) time.Time {
	if b == nil {
		return pb.pool.Refill(now)
	}
	return pb.use(now, b).Ends
}

// refundable is what answers may yet give back to a budget.
func (pb *poolBudgets) refundable(now time.Time, b *policy.Budget) float64 {
	if b.AcrossOwners {
		return pb.use(now, b).InFlight
	}
	return pb.pool.state.InFlightUnder(b)
}

// capOf returns a budget's cap, and whether an intent must keep to it.
func (pb *poolBudgets) capOf(b *policy.Budget, in *event.Intent) (units float64, binds bool) {
	units, capped := b.CapIn(pb.pool.Limit)
	return units, capped && b.Binds(in.Urgency) && policy.SpenderOf(in).Under(b)
}

// reserves sums what is left of the reserves that an intent holds, and of the others that bind it, of which it also
// returns the largest. With no intent, all are others.
func (pb *poolBudgets) reserves(now time.Time, in *event.Intent) (own, others float64, largest *policy.Budget) {
	var most float64
	for _, b := range pb.pool.Budgets {
		units, set := b.Reserve.Of(pb.pool.Limit)
		if !set {
			continue
		}
		if limit, capped := b.CapIn(pb.pool.Limit); capped {
			units = min(units, limit)
		}
		left := max(0, units-pb.use(now, b).Taken())
		switch {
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
	for _, b := range pb.pool.Budgets {
		units, set := b.Reserve.Of(pb.pool.Limit)
		if set && !policy.SpenderOf(in).Under(b) && b.Binds(in.Urgency) {
			sum += units
		}
	}
	return sum
}

// reportTotals tells the other accounts this owner's part of each budget that spans owners.
func (s *state) reportTotals() {
	for _, b := range s.acrossOwners {
		use := budget.Use{Period: s.Periods[b.Name], InFlight: s.InFlightUnder(b)}
		for _, r := range s.Open {
			for resource := range r.Draws {
				if r.Spender.Under(b) && b.CoversPool(resource) {
					use.Reserved += r.Left(resource)
				}
			}
		}
		s.opts.Totals.Report(b.Name, s.opts.Owner, use)
	}
}

// spansOwners reports whether an intent falls under a budget that other owners spend too.
func (s *state) spansOwners(in *event.Intent) bool {
	for _, b := range s.acrossOwners {
		if policy.SpenderOf(in).Under(b) {
			return true
		}
	}
	return false
}
