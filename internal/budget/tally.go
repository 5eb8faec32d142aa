// Package budget counts what has been spent under the budgets of the policy file: in one window of a pool, in a period
// of the budget's own, and in total over all owners. It has no clock and does no I/O. Exported fields are stored in
// the snapshot.
package budget

import "github.com/ratelord/ratelord/internal/policy"

const (
	// maxSpenders bounds a tally. Spenders past it still count towards their budgets, but not towards one that a
	// reload adds later in the window.
	maxSpenders = 8192
	// maxScoped is how many of them tell scopes apart, so that a crawl over many repositories leaves room for others.
	maxScoped = maxSpenders / 4
)

// A Tally is what has been spent in one window of one pool. The zero value has counted nothing.
type Tally struct {
	Spent map[policy.Spender]*spent
	// BudgetUsed is by the key of each budget that has no period of its own.
	BudgetUsed map[string]float64
}

type spent struct{ Used float64 }

// Charge books spending, or with negative units a refund, to a spender and to those of the budgets that cover it.
func (t *Tally) Charge(budgets []*policy.Budget, s policy.Spender, units float64) {
	for _, b := range budgets {
		if s.Under(b) && !b.OwnPeriod() {
			t.chargeBudget(Holder(t.BudgetUsed, b, s), units)
		}
	}
	if t.Spent[s] == nil && len(t.Spent) >= maxScoped {
		s.Scope = ""
	}
	if t.Spent[s] == nil {
		if len(t.Spent) >= maxSpenders {
			return
		}
		if t.Spent == nil {
			t.Spent = map[policy.Spender]*spent{}
		}
		t.Spent[s] = &spent{}
	}
	t.Spent[s].Used += units
}

// Recount follows a change of budgets. A new one starts with what its holders have already spent.
func (t *Tally) Recount(budgets []*policy.Budget) {
	before := t.BudgetUsed
	t.BudgetUsed = nil
	for _, b := range budgets {
		if b.OwnPeriod() {
			continue
		}
		known := false
		for key, used := range before {
			if own := b.ByKey(key); own != nil {
				t.chargeBudget(own, used)
				known = true
			}
		}
		if known {
			continue
		}
		for s, spent := range t.Spent {
			if s.Under(b) && spent.Used != 0 {
				t.chargeBudget(Holder(t.BudgetUsed, b, s), spent.Used)
			}
		}
	}
}

func (t *Tally) chargeBudget(b *policy.Budget, units float64) {
	if t.BudgetUsed == nil {
		t.BudgetUsed = map[string]float64{}
	}
	t.BudgetUsed[b.Key] += units
}
