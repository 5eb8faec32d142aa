package identity

import (
	"context"
	"time"
)

const (
	// taskWait is how long after its start a lookup or a poll may keep requests waiting.
	taskWait = 4 * time.Second
	// pollGap is the least time between two polls of one owner.
	pollGap = 3 * time.Second
)

// A taskKey names either a credential to look up or mint for, or an owner to poll.
type taskKey struct {
	lookup, mint *credential
	poll         string
}

// A task is work that callers share. It runs on the Directory's context, so a caller who leaves fails no one.
type task struct {
	started time.Time
	done    chan struct{}
}

// startOnce starts work, unless the same is running or started less than gap ago.
func (d *Directory) startOnce(key taskKey, gap time.Duration, work func()) *task {
	if t := d.recent(key, gap); t != nil {
		return t
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if t := d.recent(key, gap); t != nil {
		return t
	}
	t := &task{started: time.Now(), done: make(chan struct{})}
	if d.ctx.Err() != nil {
		close(t.done)
		return t
	}
	d.tasks.Store(key, t)
	d.running.Go(func() {
		defer close(t.done)
		work()
	})
	return t
}

func (d *Directory) recent(key taskKey, gap time.Duration) *task {
	found, _ := d.tasks.Load(key)
	if t, ok := found.(*task); ok && !t.over(gap) {
		return t
	}
	return nil
}

func (d *Directory) forgetTasks() {
	d.tasks.Range(func(key, t any) bool {
		if t.(*task).over(pollGap) {
			d.tasks.CompareAndDelete(key, t)
		}
		return true
	})
}

func (t *task) over(gap time.Duration) bool {
	select {
	case <-t.done:
		return time.Since(t.started) >= gap
	default:
		return false
	}
}

// wait counts its limit from the task's start, so that one hung call does not delay request after request.
func (t *task) wait(ctx context.Context, limit time.Duration) {
	if t.over(0) {
		return
	}
	timer := time.NewTimer(limit - time.Since(t.started))
	defer timer.Stop()
	select {
	case <-t.done:
	case <-timer.C:
	case <-ctx.Done():
	}
}
