// Package health says when the provider should be left alone: after it has refused someone, and while it is failing.
package health

import (
	"math"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	firstPause   = time.Minute // what the provider asks for when it names no time
	longestPause = 16 * time.Minute
	// A refusal this long after a pause has ended starts again from firstPause.
	pauseMemory = 10 * time.Minute

	// A pause that is longer than clients are held is probed: at once, and then at gaps that double.
	probedAbove     = 5 * time.Minute
	firstProbeGap   = 30 * time.Second
	longestProbeGap = 16 * time.Minute

	// When a pause ends, the number of held requests that have left doubles in each twentieth of its length, within
	// these bounds. A provider that still refuses then meets a few of them, and not all.
	releaseSteps        = 20
	shortestReleaseStep = 50 * time.Millisecond
	longestReleaseStep  = 500 * time.Millisecond

	// sameEnd is how far apart two nodes may put the end of one pause.
	sameEnd = 5 * time.Second
)

// A Pause is a back-off: it holds some calls after the provider has refused one of them.
type Pause struct {
	From, Until time.Time
	Length      time.Duration
	Cause       event.Refusal `json:",omitempty"`
	Probe       Probe         `json:",omitzero"`
	// Released counts the requests that have left since it ended.
	Released int `json:",omitempty"`
	// Lifted is when it would have ended, had it not been lifted.
	Lifted time.Time `json:",omitzero"`
}

// A Probe is the one request that may go during a long pause, to see whether the provider still refuses.
type Probe struct {
	// Next is zero if none may go.
	Next, Sent time.Time
	Gap        time.Duration
	// Refused says that one has been.
	Refused bool
}

// Left is how much longer the pause lasts.
func (p *Pause) Left(now time.Time) time.Duration { return max(0, p.Until.Sub(now)) }

// Recent reports whether a refusal now would follow on from the last pause.
func (p *Pause) Recent(now time.Time) bool { return now.Sub(p.Until) <= pauseMemory }

// Extend follows the refusal of a request sent at a time, by what the provider asked for or else by twice the last
// pause.
func (p *Pause) Extend(now, sent time.Time, asked time.Duration) {
	switch {
	case asked > 0:
		p.From = now
		p.lastUntil(now, times.Later(p.Until, now.Add(asked)))
		return
	case !sent.After(p.From) && now.Before(p.Until):
		return // it was already in flight when the pause began, so it says nothing new
	case !p.Recent(now) || p.Length == 0:
		p.Length = firstPause
	default:
		p.Length = min(2*p.Length, longestPause)
	}
	p.From = now
	p.lastUntil(now, now.Add(p.Length))
}

func (p *Pause) lastUntil(now, end time.Time) {
	if p.Left(now) == 0 {
		p.Probe = Probe{}
	}
	p.Until = end
	p.Released = 0
}

// NoteRefusal follows Extend or Adopt with what the refusal was, and whether the provider allows a probe.
func (p *Pause) NoteRefusal(now, sent time.Time, cause event.Refusal, mayProbe bool) {
	p.Cause = cause
	switch {
	case p.wasProbe(sent):
		p.Probe.Refused = true
	case mayProbe && p.Probe.Next.IsZero() && p.Left(now) > probedAbove:
		p.Probe.Next = now
	}
}

func (p *Pause) wasProbe(sent time.Time) bool {
	return !p.Probe.Sent.IsZero() && !sent.Before(p.Probe.Sent)
}

// NoteSent counts a request that leaves as the probe or, after the end, as released.
func (p *Pause) NoteSent(now time.Time) {
	switch probe := &p.Probe; {
	case p.Left(now) > 0 && !probe.Next.IsZero():
		probe.Gap = min(max(firstProbeGap, 2*probe.Gap), longestProbeGap)
		probe.Sent = now
		probe.Next = now.Add(probe.Gap)
	case p.Left(now) == 0 && p.Recent(now):
		p.Released++
	}
}

// NoteServed lifts the pause if the provider has served a probe.
func (p *Pause) NoteServed(now, sent time.Time) {
	if p.wasProbe(sent) {
		p.Lift(now)
	}
}

// Opens is when the next request may leave during the pause, and turn when one can expect to be served.
func (p *Pause) Opens() (opens, turn time.Time) {
	opens = times.Earlier(p.Probe.Next, p.Until)
	if p.Probe.Refused {
		return opens, p.Until
	}
	return opens, opens
}

// NextRelease is when the next of the requests that were held may leave, now that the pause has ended.
func (p *Pause) NextRelease() time.Time {
	step := min(max(p.Until.Sub(p.From)/releaseSteps, shortestReleaseStep), longestReleaseStep)
	return p.Until.Add(times.Seconds(step.Seconds() * math.Log2(float64(1+p.Released))))
}

// EndBy shortens the pause to a time.
func (p *Pause) EndBy(t time.Time) { p.Until = times.Earlier(p.Until, t) }

// Lift ends the pause now, if it is in force.
func (p *Pause) Lift(now time.Time) {
	if p.Left(now) > 0 {
		*p = Pause{From: p.From, Until: now, Cause: p.Cause, Lifted: p.Until}
	}
}

// EndsAt reports whether this is the pause that another node says ends at a time.
func (p *Pause) EndsAt(t time.Time) bool { return p.Until.Sub(t).Abs() < sameEnd }

// Adopt takes over a pause of which another node said, at a time, how much was left.
func (p *Pause) Adopt(now, said time.Time, left time.Duration) {
	until := said.Add(left)
	lifted := p.Lifted.Sub(until).Abs() < sameEnd
	// Each retelling adds its delay, so only a clearly later end is news.
	if left > 0 && until.After(now) && until.Sub(p.Until) > time.Second && !lifted {
		p.lastUntil(now, until)
	}
}
