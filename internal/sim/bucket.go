package sim

import (
	"math"
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// A bucket is a provider's side of a pool that regains its limit in each period.
type bucket struct {
	resource     string
	limit, level float64
	period       time.Duration
	// rounding is how far the stated level may lie from the true one.
	rounding float64
	at       time.Time
}

func (b *bucket) refill(now time.Time) {
	if now.After(b.at) {
		b.level = min(b.limit, b.level+b.limit*now.Sub(b.at).Seconds()/b.period.Seconds())
		b.at = now
	}
}

// take may leave the level below 0, as a stream that has begun is not cut.
func (b *bucket) take(now time.Time, units float64) {
	b.refill(now)
	b.level -= units
}

// until is how long it takes the bucket to reach a level.
func (b *bucket) until(now time.Time, level float64) time.Duration {
	b.refill(now)
	return seconds(max(0, min(level, b.limit)-b.level) / b.limit * b.period.Seconds())
}

func (b *bucket) look(now time.Time) event.Limits {
	full := now.Add(b.until(now, b.limit))
	remaining := math.Floor(max(0, b.level))
	if b.rounding > 0 {
		remaining = min(b.limit, 2*b.rounding*math.Round(remaining/(2*b.rounding)))
	}
	return event.Limits{Resource: b.resource, Limit: b.limit, Remaining: remaining, Reset: full.Truncate(time.Second),
		Period: b.period, Rounding: b.rounding}
}

// charge answers a request that arrives now. It takes from all of the buckets or, if one has too little, from none.
func charge(now time.Time, buckets []*bucket, costs map[string]float64) (u event.Usage, limits []event.Limits) {
	u = event.Usage{Status: http.StatusOK, Cost: 1, Date: now.Truncate(time.Second)}
	var wait time.Duration
	for _, b := range buckets {
		wait = max(wait, b.until(now, costs[b.resource]))
	}
	if wait > 0 {
		u = event.Usage{
			Status: http.StatusTooManyRequests, Date: u.Date,
			Refusal: event.RefusedQuota, Covers: event.CoversPool, RetryAfter: wholeSeconds(wait),
		}
	}
	for _, b := range buckets {
		if wait == 0 {
			b.take(now, costs[b.resource])
		}
		limits = append(limits, b.look(now))
	}
	return u, limits
}
