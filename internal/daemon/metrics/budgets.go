package metrics

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
)

// maxBudgets bounds the series. Past it the least used are left out.
const maxBudgets = 1000

// budgets leaves out the caps of runs, since each would make series that never come back.
func (s scrape) budgets(now time.Time, all []api.Budget) {
	share := func(b api.Budget) float64 { return b.Used / max(b.Cap, math.SmallestNonzeroFloat64) }
	mostUsedFirst := func(x, y api.Budget) int { return cmp.Compare(share(y), share(x)) }
	seen := map[[3]string]bool{}
	for _, b := range slices.SortedStableFunc(slices.Values(all), mostUsedFirst) {
		key := [...]string{label(b.Name), label(b.Holder()), label(b.Owner)}
		if b.Run != "" || seen[key] || len(seen) == maxBudgets {
			continue
		}
		seen[key] = true
		gauge := func(name, help string, value float64) {
			s.gauge(name, help, value, "budget", b.Name, "holder", b.Holder(), "owner", b.Owner, "unit", b.Unit)
		}
		gauge("ratelord_budget_cap", "A budget's cap, in dollars or the pool's units.", b.Cap)
		gauge("ratelord_budget_used", "What has been spent of it in this period.", b.Used)
		lasts := math.Inf(1)
		if !b.RunsOut.IsZero() {
			lasts = max(0, b.RunsOut.Sub(now).Seconds())
		}
		gauge("ratelord_budget_time_to_exhaustion_seconds", "How long it lasts at this pace; +Inf if to its end.",
			lasts)
		if !b.Ends.IsZero() {
			gauge("ratelord_budget_reset_timestamp_seconds", "When its period ends.", float64(b.Ends.Unix()))
		}
	}
}
