package notify

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
)

func TestABudgetIsToldOfOnceAt80AndOnceAt100Percent(t *testing.T) {
	w := budgetWatch{claim: func(string) bool { return true }, reached: map[string]level{}}
	var told []string
	for _, step := range []struct {
		minute int
		used   float64
	}{
		{0, 0.2}, {1, 0.23}, {2, 0.24}, {3, 0.29}, {4, 0.31}, {5, 0.29}, {6, 0.3}, {120, 0.3},
		{121, 0}, {122, 0.3}, // a new period, long after the last message
		{123, 0}, {124, 0.3}, // and one soon after
	} {
		s := &api.Status{Time: time.Unix(int64(60*step.minute), 0), Budgets: []api.Budget{
			{Name: "b", Agent: "@here", Unit: api.USD, Cap: 0.3, Used: step.used},
		}}
		for _, c := range w.observe(s) {
			told = append(told, fmt.Sprint(step.minute, " ", compose("n", "ratelord", []Change{c}).Text))
		}
	}
	want := `2 ＠here has used 80% of a budget: $0.24 of $0.30.
4 ＠here has used 100% of a budget: $0.31 of $0.30. Further calls are refused.
122 ＠here has used 100% of a budget: $0.30 of $0.30. Further calls are refused.`
	if got := strings.Join(told, "\n"); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
