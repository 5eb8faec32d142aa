package sim

import (
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/event"
)

// A counter is GitHub's side of one pool: fixed windows, each opened by its first charged request.
type counter struct {
	resource string
	limit    float64
	length   time.Duration
	// windows holds those that have been opened, and known those that a ledger says will be.
	windows, known []window
	refused        int
}

type window struct {
	reset       time.Time
	limit, used float64
}

// over allows for GitHub still refusing in the second of the reset.
func (w *window) over(now time.Time) bool { return !now.Before(w.reset.Add(time.Second)) }

func (c *counter) current(now time.Time) *window {
	if n := len(c.windows); n == 0 || c.windows[n-1].over(now) {
		for len(c.known) > 0 && c.known[0].over(now) {
			c.known = c.known[1:]
		}
		next := window{reset: now.Truncate(time.Second).Add(c.length), limit: c.limit}
		if len(c.known) > 0 && c.known[0].reset.Sub(next.reset) < c.length/10 {
			next = c.known[0]
		}
		c.windows = append(c.windows, next)
	}
	return &c.windows[len(c.windows)-1]
}

// charge answers a request that arrives now.
func (c *counter) charge(now time.Time, cost float64) (event.Usage, *event.Limits) {
	u := event.Usage{Status: http.StatusOK, Cost: cost, Date: now.Truncate(time.Second)}
	if c.limit == 0 {
		return u, nil
	}
	w := c.current(now)
	if cost > 0 && w.used+cost > w.limit {
		c.refused++
		u.Status, u.Cost, u.Refusal = http.StatusForbidden, 0, event.RefusedQuota
	}
	w.used += u.Cost
	return u, &event.Limits{Resource: c.resource, Limit: w.limit, Remaining: max(0, w.limit-w.used), Reset: w.reset}
}
