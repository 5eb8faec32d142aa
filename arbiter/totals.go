package arbiter

import (
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// setAcrossOwners picks out the budgets that other accounts spend too.
func (s *state) setAcrossOwners(rules *policy.Set) {
	s.acrossOwners = nil
	for i := 0; rules != nil && i < len(rules.Budgets); i++ {
		if b := &rules.Budgets[i]; b.AcrossOwners && b.CoversOwner(s.opts.Owner) {
			s.acrossOwners = append(s.acrossOwners, b)
		}
	}
	s.reportTotals()
}

// spanning yields the budgets across owners that an intent falls under, whatever pool it draws on.
func (s *state) spanning(in *event.Intent) iter.Seq[*policy.Budget] {
	return func(yield func(*policy.Budget) bool) {
		who := policy.SpenderOf(in)
		for _, b := range s.acrossOwners {
			if who.Under(b) && (!b.USD || b.CoversPrice(in)) && !yield(budget.Holder(s.Periods, b, who)) {
				return
			}
		}
		if in.Model != nil && in.Model.RunCap > 0 {
			yield(policy.RunBudget(in.Run, in.Model.RunCap))
		}
	}
}

// spansOwners reports whether an intent falls under a budget that other owners spend too.
func (s *state) spansOwners(in *event.Intent) bool {
	for range s.spanning(in) {
		return true
	}
	return false
}

// reportTotalsOf tells the other accounts this owner's part of the budgets that a record of an intent may change.
func (s *state) reportTotalsOf(in *event.Intent) {
	for b := range s.spanning(in) {
		s.reportTotal(b)
	}
	if in.Reservation == "" {
		return
	}
	if r := s.Find(in.Reservation); r != nil { // it may be another agent's
		for b := range s.spanning(r.Spender.Intent("", "")) {
			s.reportTotal(b)
		}
	}
}

// reportTotals tells them its part of every one. It drops what was counted for a limit that has ended.
func (s *state) reportTotals() {
	for _, b := range s.acrossOwners {
		s.reportTotal(b)
	}
	for _, key := range slices.AppendSeq(sortedKeys(s.Periods), maps.Keys(s.Runs)) {
		switch b := s.opts.Rules.BudgetByKey(key); {
		case b != nil && b.AcrossOwners:
			s.reportTotal(b)
		case b == nil && policy.IsLimitKey(key):
			delete(s.Periods, key)
			s.opts.Totals.Report(key, s.opts.Owner, budget.Use{})
		}
	}
	for _, in := range s.Calls {
		s.reportTotalsOf(in)
	}
	for _, r := range s.Open {
		s.reportTotalsOf(r.Spender.Intent("", ""))
	}
}

func (s *state) reportTotal(b *policy.Budget) {
	if b.Each {
		return // only its holders' budgets are counted
	}
	use := budget.Use{Period: s.Periods[b.Key], InFlight: s.InFlightUnder(b), Pending: s.pending(b)}
	if b.OfRun() {
		use.Period = s.Runs[b.Key]
	}
	for _, r := range s.Open {
		for resource := range r.Draws {
			if r.Spender.Under(b) && b.CoversPool(resource) {
				use.Reserved += r.Left(resource)
			}
		}
	}
	s.opts.Totals.Report(b.Key, s.opts.Owner, use)
}

// chargePrice books what a call cost under the budgets in dollars.
func (s *state) chargePrice(now time.Time, in *event.Intent, usd event.USD) {
	for b := range s.spanning(in) {
		if b.OfRun() {
			s.chargeRun(now, b, in.Agent, usd)
		} else if b.USD && b.InForce(now) {
			s.chargePeriod(now, b, float64(usd), 0)
		}
	}
}

// chargeRun keeps a run's spending for as long as the run goes on spending.
func (s *state) chargeRun(now time.Time, b *policy.Budget, agent string, usd event.USD) {
	if _, known := s.Runs[b.Key]; !known && len(s.Runs) >= budget.MaxKeys {
		idlest := s.Runs.Idlest()
		delete(s.Runs, idlest)
		s.opts.Totals.Report(idlest, s.opts.Owner, budget.Use{})
	}
	ends := b.PeriodEnd(now, 0)
	s.Runs.Charge(now, b.Key, float64(usd), ends)
	run := s.Runs[b.Key]
	run.Ends = ends
	run.Agent = agent
	s.Runs[b.Key] = run
}
