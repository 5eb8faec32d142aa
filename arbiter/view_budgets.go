package arbiter

import (
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// Budgets describes the caps that are this owner's alone. The Totals describe those that span owners.
func (a *Account) Budgets(now time.Time) (views []api.Budget) {
	shown := map[string]bool{}
	for _, p := range slices.DeleteFunc(a.state.pools(now), func(p *pool) bool { return !p.shown() }) {
		for _, b := range p.budgets.all() {
			if _, capped := b.CapIn(p.Limit); !capped || b.AcrossOwners || shown[b.Key] {
				continue
			}
			shown[b.Key] = true
			var use budget.Use
			if !b.Each {
				use = p.budgets.use(now, b)
				use.Pending = a.state.pending(b)
			}
			if !b.OwnPeriod() {
				use.Began = use.Ends.Add(-p.Length())
			}
			view := budget.Describe(now, b, p.Limit, use)
			view.Owner = a.opts.Owner
			views = append(views, view)
		}
	}
	return views
}
