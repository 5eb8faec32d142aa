// Package suspend keeps the time for which the process was suspended, as by Ctrl-Z or `docker pause`, out of its
// time-outs. Otherwise they would all fire as it resumes, although what they waited for may have arrived long ago.
package suspend

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	beatEvery = 500 * time.Millisecond
	// A longer gap between two beats is taken for a suspension. An overloaded machine may thus prolong a time-out.
	longestGap = time.Second
)

// A detector finds suspensions by the gaps between beats. Its times are nanoseconds since start.
type detector struct {
	start time.Time

	mu       sync.Mutex // held to change what follows
	lastBeat atomic.Int64
	total    atomic.Int64
}

// process is nil until Watch.
var process atomic.Pointer[detector]

// Watch looks for suspensions for the life of the process. Without it none is found.
func Watch() {
	d := &detector{start: time.Now()}
	if !process.CompareAndSwap(nil, d) {
		return
	}
	go func() {
		for range time.Tick(beatEvery) {
			d.beat(time.Since(d.start))
		}
	}()
}

func (d *detector) beat(now time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	gap := now - time.Duration(d.lastBeat.Load())
	if gap > longestGap {
		d.total.Add(int64(gap))
	}
	if gap > 0 {
		d.lastBeat.Store(int64(now))
	}
}

// suspended does not wait for the next beat, since a time-out may well run before it.
func (d *detector) suspended(now time.Duration) time.Duration {
	if now-time.Duration(d.lastBeat.Load()) > longestGap {
		d.beat(now)
	}
	return time.Duration(d.total.Load())
}

// Total is how long the process has been suspended. Each suspension may count for up to half a second too much.
func Total() time.Duration {
	d := process.Load()
	if d == nil {
		return 0
	}
	return d.suspended(time.Since(d.start))
}

// Now reads a clock that stands still during a suspension. Compare its times only with each other.
func Now() time.Time {
	now := time.Now()
	d := process.Load()
	if d == nil {
		return now
	}
	return now.Add(-d.suspended(now.Sub(d.start)))
}

// A Timer is a [time.AfterFunc] that runs by Now.
type Timer struct {
	due time.Time

	mu    sync.Mutex
	timer *time.Timer
	fire  func() // nil once stopped
}

// AfterFunc calls fire once the process has run for so long. fire must be quick.
func AfterFunc(d time.Duration, fire func()) *Timer {
	t := &Timer{due: Now().Add(d), fire: fire}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.timer = time.AfterFunc(d, t.ring)
	return t
}

func (t *Timer) ring() {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch left := t.due.Sub(Now()); {
	case t.fire == nil:
	case left > 0:
		t.timer.Reset(left)
	default:
		t.fire()
	}
}

// Stop returns once fire is not running and never will.
func (t *Timer) Stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.timer.Stop()
	t.fire = nil
}

// Retry repeats an attempt that failed across a suspension. The attempt must be safe to repeat, as a dial is.
func Retry[T any](attempt func() (T, error)) (T, error) {
	for {
		before := Total()
		result, err := attempt()
		if err == nil || Total() == before {
			return result, err
		}
	}
}
