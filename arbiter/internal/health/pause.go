// Package health says when the provider should be left alone: after it has refused someone, and while it is failing.
package health

import (
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
)

const (
	firstPause   = time.Minute // what the provider asks for when it names no time
	longestPause = 16 * time.Minute
	// A refusal this long after a pause has ended starts again from firstPause.
	pauseMemory = 10 * time.Minute
)

// A Pause holds everyone back after the provider has refused someone.
type Pause struct {
	From, Until time.Time
	Length      time.Duration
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
		p.Until = times.Later(p.Until, now.Add(asked))
	case !sent.After(p.From) && now.Before(p.Until):
		// It was already in flight when the pause began, so it says nothing new.
	case !p.Recent(now) || p.Length == 0:
		*p = Pause{now, now.Add(firstPause), firstPause}
	default:
		length := min(2*p.Length, longestPause)
		*p = Pause{now, now.Add(length), length}
	}
}

// EndBy shortens the pause to a time.
func (p *Pause) EndBy(t time.Time) { p.Until = times.Earlier(p.Until, t) }

// Adopt takes over a pause of which another node said, at a time, how much was left.
func (p *Pause) Adopt(now, said time.Time, left time.Duration) {
	// Each retelling adds its delay, so only a clearly later end is news.
	if until := said.Add(left); left > 0 && until.After(now) && until.Sub(p.Until) > time.Second {
		p.Until = until
	}
}
