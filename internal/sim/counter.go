package sim

import (
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// A counter is GitHub's side of one pool: fixed windows, each opened by its first charged request.
type counter struct {
	resource string
	limit    float64
	length   time.Duration
	// windows holds those that have been opened, and known those that a ledger says will be.
	windows, known []window
}

type window struct {
	reset       time.Time
	limit, used float64
}

// over allows for GitHub still refusing in the second of the reset.
func (w *window) over(now time.Time) bool { return !now.Before(w.reset.Add(time.Second)) }

// peek returns the open window or else the one that a charge would open now.
func (c *counter) peek(now time.Time) (w window, open bool) {
	if n := len(c.windows); n > 0 && !c.windows[n-1].over(now) {
		return c.windows[n-1], true
	}
	for len(c.known) > 0 && c.known[0].over(now) {
		c.known = c.known[1:]
	}
	w = window{reset: now.Truncate(time.Second).Add(c.length), limit: c.limit}
	if len(c.known) > 0 && c.known[0].reset.Sub(w.reset) < c.length/10 {
		w = c.known[0]
	}
	return w, false
}

func (c *counter) current(now time.Time) *window {
	if w, open := c.peek(now); !open {
		c.windows = append(c.windows, w)
	}
	return &c.windows[len(c.windows)-1]
}

func (c *counter) look(now time.Time) event.Limits {
	w, _ := c.peek(now)
	return event.Limits{Resource: c.resource, Limit: w.limit, Remaining: w.limit - w.used, Reset: w.reset}
}

// charge answers a request that arrives now.
func (c *counter) charge(now time.Time, cost float64) (event.Usage, []event.Limits) {
	u := event.Usage{Status: http.StatusOK, Cost: cost, Date: now.Truncate(time.Second)}
	if c.limit == 0 {
		return u, nil
	}
	if cost > 0 {
		if w := c.current(now); w.used+cost <= w.limit {
			w.used += cost
		} else {
			u.Status, u.Cost = http.StatusForbidden, 0
			u.Refusal, u.Covers = event.RefusedQuota, event.CoversPool
		}
	}
	return u, []event.Limits{c.look(now)}
}
