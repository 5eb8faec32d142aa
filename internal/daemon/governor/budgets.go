package governor

import (
	"cmp"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// describeBudgets fills in how every cap stands, and which models have no price.
func (g *Governor) describeBudgets(s *api.Status) {
	rules := g.Rules()
	s.Budgets = g.totals.Describe(g.clock.now(), rules)
	g.each(func(acc *account, now time.Time) {
		s.Budgets = append(s.Budgets, acc.core.Budgets(now)...)
		s.Unpriced = append(s.Unpriced, acc.core.Unpriced(now)...)
	})
	shown := map[string]bool{}
	for i := range s.Budgets {
		b := &s.Budgets[i]
		shown[b.Name] = true
		b.Ends = g.clock.onWall(b.Ends)
		b.RunsOut = g.clock.onWall(b.RunsOut)
	}
	for i := range rules.Budgets { // a cap that no owner has met yet still says what will fit
		if b := &rules.Budgets[i]; !shown[b.Name] && b.Cap.InUnits() {
			s.Budgets = append(s.Budgets, budget.Describe(time.Now(), b, 0, budget.Use{}))
		}
	}
	slices.SortStableFunc(s.Budgets, func(x, y api.Budget) int {
		return cmp.Or(cmp.Compare(x.Name, y.Name), cmp.Compare(x.Owner, y.Owner), cmp.Compare(y.Used, x.Used))
	})
	slices.Sort(s.Unpriced)
	s.Unpriced = slices.Compact(s.Unpriced)
}
