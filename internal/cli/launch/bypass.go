package launch

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// shortestCall is the least that a command takes to start and to call GitHub.
	shortestCall = 20 * time.Millisecond
	// pollAfter spares a command that ends with its last answer the poll's round trip.
	pollAfter = 100 * time.Millisecond
	// bypassTimeout is the most that looking adds to a run.
	bypassTimeout = 2 * time.Second
)

// findBypass words what was spent past the proxy since an event, or returns "". It cannot tell by whom.
func findBypass(ctx context.Context, daemon *adminclient.Client, run string, after uint64, began time.Time) string {
	// On a shared server, such spending is most likely another machine's.
	if time.Since(began) < shortestCall || daemon.Server != nil {
		return ""
	}
	ctx, cancel := context.WithTimeout(ctx, bypassTimeout)
	defer cancel()
	// What went round after the last answer that the proxy saw shows only in a poll. Where a step fails, less is found.
	var answered time.Time
	_ = readEvents(ctx, daemon, fmt.Sprintf("type=usage_observed&run=%s&after=%d&tail=1&limit=1", run, after),
		func(e report.Event) { answered = e.Time })
	if time.Since(answered) > pollAfter {
		poll, stop := context.WithTimeout(ctx, bypassTimeout/2)
		defer stop()
		_ = call(poll, daemon, http.MethodPost, "/poll", struct{}{}, nil)
	}
	spent := map[string]float64{}
	_ = readEvents(ctx, daemon, fmt.Sprintf("type=usage_observed&agent=%s&after=%d&limit=%d", event.ExternalAgent,
		after, report.MaxEvents), func(e report.Event) {
		if e.Usage != nil && e.Cost > 0 {
			spent[e.Resource] += e.Cost
		}
	})
	if len(spent) == 0 {
		return ""
	}
	return amounts(spent) + " went past the proxy meanwhile: if this command spent it, see `ratelord doctor`"
}
