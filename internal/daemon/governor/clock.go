package governor

import (
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/util/suspend"
)

// A clock follows the wall clock forwards, as when a laptop wakes, and never backwards, which would prolong every wait.
type clock struct {
	wall  func() time.Time
	began time.Time
	// origin is what the clock read at began, in Unix nanoseconds. It grows when the wall clock jumps ahead.
	origin atomic.Int64
	// ahead is how far the wall clock has been set back, in nanoseconds.
	ahead atomic.Int64
}

// jitter is the difference between the two clocks that is not taken for a jump.
const jitter = int64(500 * time.Millisecond)

func (c *clock) start(wall func() time.Time) {
	c.wall, c.began = wall, time.Now()
	c.origin.Store(c.began.UnixNano())
}

func (c *clock) now() time.Time {
	wall := time.Now()
	elapsed := int64(wall.Sub(c.began))
	if c.wall != nil {
		wall = c.wall()
	}
	now := c.origin.Load() + elapsed
	switch ahead := now - wall.UnixNano(); {
	case ahead < -jitter:
		now = wall.UnixNano()
		c.origin.Store(now - elapsed)
		c.ahead.Store(0)
	case ahead > jitter:
		c.ahead.Store(ahead)
	case c.ahead.Load() != 0:
		c.ahead.Store(0)
	}
	return time.Unix(0, now).UTC()
}

// suspended is how long in all the process has been stopped, or the machine asleep.
func (c *clock) suspended() time.Duration {
	return suspend.Total() + time.Duration(c.origin.Load()-c.began.UnixNano())
}

// onWall converts a time of this clock's for those who compare it with the wall clock.
func (c *clock) onWall(t time.Time) time.Time {
	if t.IsZero() {
		return t
	}
	return t.Add(-time.Duration(c.ahead.Load()))
}
