package cache

import (
	"context"
	"time"
)

// Reads with validators of their own share a flight only with reads that have the same ones.
type flightKey struct {
	key
	ifNoneMatch, ifModifiedSince string
}

// A flight is one upstream call that equal reads may share. They join only before it is sent, so that its answer is
// never older than their asking. Its shard's lock guards it until done is closed.
type flight struct {
	key flightKey
	// open lasts from when a read leads the flight until its answer is whole, or will not come.
	open, sent bool
	followers  int
	done       chan struct{} // made by the first to wait

	answer  *Answer
	variant uint64
}

func (f *flight) whenDone() <-chan struct{} {
	if f.done == nil {
		f.done = make(chan struct{})
	}
	return f.done
}

// Follow joins an equal read that is about to be sent, if there is one.
func (r *Read) Follow() bool {
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	return r.join(r.shard.flights[r.ownFlight.key])
}

// FollowOrLead is Follow for a read that may be sent: if it joins none, others may join it.
func (r *Read) FollowOrLead() (following bool) {
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	f := r.shard.flights[r.ownFlight.key]
	if r.join(f) {
		return true
	}
	if f != nil {
		r.earlier = f.whenDone()
	}
	if r.shard.flights == nil {
		r.shard.flights = map[flightKey]*flight{}
	}
	r.ownFlight.open = true
	r.shard.flights[r.ownFlight.key] = &r.ownFlight
	return false
}

func (r *Read) join(f *flight) bool {
	if f == nil || f.sent {
		return false
	}
	f.whenDone()
	f.followers++
	r.followed = f
	return true
}

// Gather gives others time to join a leader, but only while an equal call is still out: that shows the read to be in
// demand, and its answer may make this one free. It reports false if the context has ended.
func (r *Read) Gather(ctx context.Context) bool {
	if r.earlier != nil {
		wait(ctx, r.earlier, r.cache.GatherFor)
	}
	return ctx.Err() == nil
}

// Await returns the followed flight's answer. It returns nil if the context ends, or if the follower must go by itself.
func (r *Read) Await(ctx context.Context) *Answer {
	f := r.followed
	if !wait(ctx, f.done, r.cache.ShareFor) || f.answer == nil {
		return nil
	}
	if variant, ok := r.cache.variant(f.answer.Header, r.req.Header); !ok || variant != f.variant {
		return nil
	}
	return f.answer
}

func wait(ctx context.Context, done <-chan struct{}, limit time.Duration) bool {
	select {
	case <-done:
		return true
	case <-ctx.Done():
	case <-time.After(limit):
	}
	return false
}

// Followed reports whether anyone waits for this read's answer.
func (r *Read) Followed() bool {
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	return r.ownFlight.open && r.ownFlight.followers > 0
}

// Release sends followers that have no answer by now off by themselves.
func (r *Read) Release() { r.complete(nil) }

// Close ends the read's part in any flight.
func (r *Read) Close() {
	r.Release()
	if r.followed != nil {
		r.shard.mu.Lock()
		defer r.shard.mu.Unlock()
		r.followed.followers--
		r.followed = nil
	}
}

// markSent takes no more followers. It reports whether there are any, and the owner's version at that moment.
func (r *Read) markSent() (followed bool, at version) {
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	r.ownFlight.sent = true
	return r.ownFlight.followers > 0, version{r.shard, r.shard.writes}
}

func (r *Read) complete(a *Answer) {
	r.shard.mu.Lock()
	defer r.shard.mu.Unlock()
	f := &r.ownFlight
	if !f.open {
		return
	}
	if r.shard.flights[f.key] == f {
		delete(r.shard.flights, f.key)
	}
	f.open = false
	if f.done == nil {
		return
	}
	f.answer = a
	if a != nil {
		f.variant, _ = r.cache.variant(a.Header, r.req.Header)
	}
	close(f.done)
}
