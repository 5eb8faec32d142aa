package arbiter

import (
	"maps"
	"slices"
	"time"
)

// providerClock tracks how far the provider's clock is ahead of ours. A Date header is cut to the second and arrives
// late, so every sample is too small and the largest is the best.
type providerClock struct {
	Offset time.Duration
	Known  bool
}

// jumped reports whether a sample is too small for rounding and delay to explain: one of the clocks has been set.
func (c *providerClock) jumped(sample, elapsed time.Duration) bool {
	return c.Known && sample < c.Offset-elapsed-5*time.Second
}

func (c *providerClock) provider(local time.Time) time.Time { return local.Add(c.Offset) }
func (c *providerClock) local(provider time.Time) time.Time { return provider.Add(-c.Offset) }

// earlier treats the zero time as never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// duration converts seconds, and stops at a year so that infinity cannot overflow.
func duration(seconds float64) time.Duration {
	const year = 365 * 24 * 3600
	return time.Duration(min(seconds, year) * float64(time.Second))
}

// sortedKeys keeps Go's random map order out of the records.
func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }
