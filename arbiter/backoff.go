package arbiter

import (
	"fmt"
	"hash/crc32"
	"iter"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// liftAction is in To of the operator_action that lifts a back-off, whose id is in From.
const liftAction = "lift"

var (
	allCalls = health.Cover{Reach: event.CoversOwner}
	writes   = health.Cover{Reach: event.CoversWrites}
)

// BackOffs lists those in force.
func (a *Account) BackOffs(now time.Time) (list []api.BackOff) {
	for _, b := range a.state.backOffs() {
		if b.Left(now) > 0 {
			list = append(list, api.BackOff{
				ID: a.state.backOffID(b.Cover), Owner: a.opts.Owner, Covers: b.String(), Cause: b.Cause.String(),
				Until: b.Until, NextProbe: b.Probe.Next,
			})
		}
	}
	return list
}

// Lift ends the back-off with an id, if it is in force. The record of that names the actor.
func (a *Account) Lift(now time.Time, id, actor string) {
	for _, b := range a.state.backOffs() {
		if b.Left(now) > 0 && a.state.backOffID(b.Cover) == id {
			a.lift(now, b, actor, "")
		}
	}
}

func (a *Account) lift(now time.Time, b health.BackOff, actor, how string) {
	a.state.notify(now, event.OperatorAction, "", nil, &event.Notice{
		Message: fmt.Sprintf("the back-off of %s for %s was lifted%s", a.opts.Owner, b.Cover, how),
		From:    a.state.backOffID(b.Cover), To: liftAction, Actor: actor,
	})
	for _, w := range a.queue.oldestFirst() {
		if b.Includes(w.in) {
			a.queue.remove(w)
			w.resendAt = time.Time{}
			a.place(now, w)
		}
	}
}

// adoptBackOffs takes over those of another node, and lifts those that were lifted there.
func (a *Account) adoptBackOffs(now time.Time, peer *gossip.Peer) {
	said := now.Add(-peer.Age)
	for _, theirs := range peer.BackOffs {
		cover := health.Cover{Reach: theirs.Reach, Name: theirs.Name}
		switch p := a.state.pause(now, cover); {
		case p == nil:
		case !theirs.Lifted:
			p.Adopt(now, said, theirs.Left)
			p.NoteRefusal(now, time.Time{}, theirs.Cause, theirs.MayProbe)
		case p.Left(now) > 0 && p.EndsAt(said.Add(theirs.Left)):
			a.lift(now, health.BackOff{Cover: cover, Pause: p}, "", " on another node")
		}
	}
}

func (s *state) publishBackOffs(now time.Time) (shared []gossip.BackOff) {
	for _, b := range s.backOffs() {
		if now.Before(b.Lifted) {
			shared = append(shared, gossip.BackOff{Reach: b.Reach, Name: b.Name, Left: b.Lifted.Sub(now), Lifted: true})
		}
		if left := b.Left(now); left > 0 {
			shared = append(shared, gossip.BackOff{
				Reach: b.Reach, Name: b.Name, Left: left, Cause: b.Cause, MayProbe: !b.Probe.Next.IsZero(),
			})
		}
	}
	return shared
}

// backOffID is the same on every node.
func (s *state) backOffID(c health.Cover) string {
	return fmt.Sprintf("%08x", crc32.ChecksumIEEE(fmt.Appendln(nil, s.opts.Owner, c.Reach, c.Name)))
}

// backOffs returns all that there are, in force or not.
func (s *state) backOffs() []health.BackOff {
	all := []health.BackOff{{Cover: allCalls, Pause: &s.Pause}, {Cover: writes, Pause: &s.WritePause}}
	for _, resource := range sortedKeys(s.Pools) {
		all = append(all, s.Pools[resource].backOff())
	}
	return slices.Concat(all, s.Narrow)
}

// backOffsOver yields the back-offs, in force or lately so, that cover an intent.
func (s *state) backOffsOver(now time.Time, in *event.Intent) iter.Seq[health.BackOff] {
	return func(yield func(health.BackOff) bool) {
		offer := func(b health.BackOff) (more bool) { return !b.Recent(now) || !b.Includes(in) || yield(b) }
		if !offer(health.BackOff{Cover: allCalls, Pause: &s.Pause}) ||
			!offer(health.BackOff{Cover: writes, Pause: &s.WritePause}) {
			return
		}
		for draw := range in.EachDraw {
			if p := s.Pools[draw.Pool]; p != nil && !offer(p.backOff()) {
				return
			}
		}
		for _, b := range s.Narrow {
			if !offer(b) {
				return
			}
		}
	}
}

// pause returns nil for a cover that holds no other request.
func (s *state) pause(now time.Time, c health.Cover) *health.Pause {
	switch c.Reach {
	case event.CoversOwner:
		return &s.Pause
	case event.CoversWrites:
		return &s.WritePause
	case event.CoversPool:
		return &s.pool(now, c.Name).Pause
	case event.CoversIdentity, event.CoversGroup:
		return s.Narrow.Find(c)
	}
	return nil
}

// applyRefusal holds what a refusal says that it covers.
func (s *state) applyRefusal(now, sent time.Time, in *event.Intent, u *event.Usage) {
	cover := health.CoverOf(in, u)
	p := s.pause(now, cover)
	if p == nil {
		return
	}
	if cover.Reach == event.CoversPool && u.RetryAfter == 0 {
		s.pool(now, cover.Name).pauseIfUnexplained(now, sent, in)
	} else {
		p.Extend(now, sent, u.RetryAfter)
	}
	p.NoteRefusal(now, sent, u.Refusal, u.MayProbe)
}

// applyServed ends the back-offs that a request was the probe of.
func (s *state) applyServed(now, sent time.Time, in *event.Intent) {
	for b := range s.backOffsOver(now, in) {
		b.NoteServed(now, sent)
	}
}

func (s *state) applyLift(now time.Time, id string) {
	for _, b := range s.backOffs() {
		if s.backOffID(b.Cover) == id {
			b.Lift(now)
		}
	}
}

// backOff holds an intent during a back-off, and after it until the others that were held have gone.
func (c *check) backOff(b health.BackOff) {
	ob := obstacle{gate: gate{pauseGate, b.Name, b.String()}, units: 1, reason: event.SecondaryLimit, rule: backOffRule}
	if b.Reach == event.CoversPool {
		ob.reason = event.HardLimitReached
	}
	if b.Left(c.now) > 0 {
		ob.until, ob.turn = b.Opens()
	} else if release := b.NextRelease(); c.w.announced && release.Before(c.w.deadline()) {
		ob.until = release
	}
	if c.now.Before(ob.until) {
		c.worst.consider(ob)
	}
}

// resend holds a request that the provider has refused, for as long as that asked of it.
func (c *check) resend() {
	if c.now.Before(c.w.resendAt) {
		c.worst.consider(obstacle{
			gate: gate{kind: resendGate}, resource: c.w.in.Resource, until: c.w.resendAt,
			reason: event.SecondaryLimit, rule: backOffRule,
		})
	}
}
