package notify

import (
	"fmt"
	"maps"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
)

const (
	// budgetEvent is the Event of a Change that tells of a budget.
	budgetEvent = "budget"
	// A budget is told of at these percentages of its cap.
	nearlySpent, spent = 80, 100
	// budgetQuiet keeps a cap that is reached in every short window from being told of each time.
	budgetQuiet = time.Hour
)

// A budgetWatch turns a series of statuses into news of budgets that are running out.
type budgetWatch struct {
	claim func(key string) bool
	// reached has the highest level of each budget that was lately at one.
	reached map[string]level
}

type level struct {
	percent int
	// since is when it was reached. left says that the budget has been renewed or raised since.
	since time.Time
	left  bool
}

func percentOf(b *api.Budget) int {
	const rounding = 1e-9
	switch used := b.Used / b.Cap * spent; {
	case b.Used <= 0 || b.Cap <= 0:
		return 0
	case used >= spent-rounding:
		return spent
	case used >= nearlySpent-rounding:
		return nearlySpent
	}
	return 0
}

func (w *budgetWatch) observe(s *api.Status) (changes []Change) {
	current := map[string]int{}
	for i := range s.Budgets {
		b := &s.Budgets[i]
		percent := percentOf(b)
		if percent == 0 {
			continue
		}
		holder := b.Run
		if holder == "" {
			holder = b.Holder()
		}
		key := fmt.Sprint(b.Name, " ", holder, " ", b.Owner, " ", b.Cap)
		current[key] = percent
		before := w.reached[key]
		renewed := before.left && s.Time.Sub(before.since) >= budgetQuiet
		if percent <= before.percent && !renewed {
			continue
		}
		w.reached[key] = level{percent: percent, since: s.Time}
		if w.claim(fmt.Sprint(key, " ", percent, " ", b.Ends.Round(time.Minute).Unix())) {
			changes = append(changes, Change{
				Event: budgetEvent, Time: s.Time, Summary: budgetSummary(b, percent), Budget: b, Percent: percent,
			})
		}
	}
	for key, l := range w.reached {
		l.left = l.left || current[key] == 0
		w.reached[key] = l
	}
	maps.DeleteFunc(w.reached, func(_ string, l level) bool { return l.left && s.Time.Sub(l.since) >= budgetQuiet })
	return changes
}

func budgetSummary(b *api.Budget, percent int) string {
	const layout = "Jan 2 15:04 MST"
	summary := fmt.Sprintf("%s has used %d%% of a budget: %s.", b.Holder(), percent, b.Use())
	switch {
	case b.Shadow:
		summary += " It is in shadow, so nothing is refused."
	case percent == spent:
		summary += " Further calls are refused."
	case !b.RunsOut.IsZero():
		summary += " At this pace it runs out at " + b.RunsOut.Local().Format(layout) + "."
	}
	if !b.Ends.IsZero() {
		summary += " Its period ends at " + b.Ends.Local().Format(layout) + "."
	}
	return summary
}
