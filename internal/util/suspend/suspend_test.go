package suspend

import (
	"errors"
	"io"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyALongGapIsASuspension(t *testing.T) {
	var d detector
	d.beat(beatEvery)
	d.beat(beatEvery + longestGap)
	if got := d.suspended(2 * longestGap); got != 0 {
		t.Errorf("a late beat counts as %v suspended", got)
	}
	resumed := beatEvery + longestGap + time.Minute
	if got := d.suspended(resumed); got != time.Minute {
		t.Errorf("before the next beat, a minute's gap counts as %v", got)
	}
	d.beat(2 * longestGap) // its clock was read before the suspension
	d.beat(resumed)
	if got := d.suspended(resumed); got != time.Minute {
		t.Errorf("after the next beat, it counts as %v", got)
	}
}

// inBubble runs a test in fake time, with a detector that beats only while the test calls run.
// Any other sleep is a suspension.
func inBubble(t *testing.T, test func(t *testing.T, run func(time.Duration))) {
	defer process.Store(nil)
	synctest.Test(t, func(t *testing.T) {
		d := &detector{start: time.Now()}
		process.Store(d)
		test(t, func(span time.Duration) {
			for ; span > 0; span -= beatEvery {
				d.beat(time.Since(d.start))
				time.Sleep(beatEvery)
			}
			synctest.Wait()
		})
	})
}

func TestTimerLeavesOutASuspension(t *testing.T) {
	inBubble(t, func(t *testing.T, run func(time.Duration)) {
		var fired atomic.Bool
		AfterFunc(5*time.Second, func() { fired.Store(true) })
		AfterFunc(5*time.Second, func() { t.Error("a stopped timer fired") }).Stop()
		time.Sleep(time.Minute)
		run(4 * time.Second)
		if fired.Load() {
			t.Error("fired after running for 4 s of 5")
		}
		run(2 * time.Second)
		if !fired.Load() {
			t.Error("did not fire after running for 6 s of 5")
		}
	})
}

func TestDeadlinesLeaveOutASuspension(t *testing.T) {
	inBubble(t, func(t *testing.T, run func(time.Duration)) {
		inner, peer := net.Pipe()
		c := Conn(inner)
		defer c.Close()
		_ = c.SetDeadline(time.Now().Add(5 * time.Second))
		go func() { _, _ = io.Copy(peer, peer) }() // takes a write only once the last has been read back
		_, _ = c.Write([]byte("a"))
		written := make(chan error)
		go func() {
			_, err := c.Write([]byte("b"))
			written <- err
		}()

		time.Sleep(time.Minute)
		echo := make([]byte, 2)
		if _, err := io.ReadFull(c, echo); err != nil || string(echo) != "ab" {
			t.Errorf("read %q after a suspension: %v", echo, err)
		}
		if err := <-written; err != nil {
			t.Errorf("a write across a suspension: %v", err)
		}

		run(6 * time.Second)
		if _, err := c.Read(echo); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("a read after running for 6 s of 5: %v", err)
		}
	})
}

func TestOnlyAFailureAcrossASuspensionIsRetried(t *testing.T) {
	inBubble(t, func(t *testing.T, _ func(time.Duration)) {
		attempts := 0
		_, err := Retry(func() (int, error) {
			attempts++
			if attempts == 1 {
				time.Sleep(time.Minute)
			}
			return 0, io.EOF
		})
		if attempts != 2 || err == nil {
			t.Errorf("%d attempts, ending with %v", attempts, err)
		}
	})
}
