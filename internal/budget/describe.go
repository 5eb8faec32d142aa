package budget

import (
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// runShown is how long after its last call a run's cap is listed. The daemon is not told when a run ends.
const runShown = 15 * time.Minute

// Describe says how a cap stands. limit is its pool's.
func Describe(now time.Time, b *policy.Budget, limit float64, use Use) api.Budget {
	view := b.Describe(limit)
	view.Used = use.Used
	view.SetAside = use.Reserved + use.Pending
	if b.USD {
		view.Used = event.USD(view.Used).Dollars()
		view.SetAside = event.USD(view.SetAside).Dollars()
	} else {
		view.Unit = string(pools.Describe(b.Pool).Unit)
	}
	if b.OfRun() {
		view.Agent = use.Agent
	}
	switch {
	case b.Once:
	case b.ByCalendar():
		view.Ends = b.PeriodEnd(now, 0)
	case use.Used > 0:
		view.Ends = use.Ends
	}
	units, _ := b.CapIn(limit)
	if out := use.RunsOut(now, units); view.Ends.IsZero() || out.Before(view.Ends) {
		view.RunsOut = out
	}
	return view
}

// Describe says how the caps that span owners stand.
func (t *Totals) Describe(now time.Time, rules *policy.Set) (views []api.Budget) {
	for i := range rules.Budgets {
		if b := &rules.Budgets[i]; b.AcrossOwners {
			views = append(views, Describe(now, b, 0, t.Sum(now, b.Key)))
		}
	}
	for _, key := range t.keys() {
		b := rules.BudgetByKey(key)
		if b == nil || !b.OfRun() && !b.OfOneHolder() {
			continue
		}
		use := t.Sum(now, key)
		current := use.Used > 0 && (!b.OfRun() || now.Sub(use.Last) < runShown)
		if current || use.Pending+use.Reserved > 0 {
			views = append(views, Describe(now, b, 0, use))
		}
	}
	return views
}
