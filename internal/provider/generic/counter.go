package generic

import (
	"cmp"
	"math"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// A renewal is how a limit comes back.
type renewal uint8

const (
	window  renewal = iota // all at once: its reset stays put
	sliding                // as the window before fades: a new one begins with that one's use
	bucket                 // all the time: its reset recedes with each call
)

const (
	// A window this long is always given a step more than its reset says, which costs it little.
	longWindow = 20 * time.Second
	// unstatedFill is the first guess at how long a bucket takes to fill that shows no time at all.
	unstatedFill = 10 * time.Second
	// slowdown is what a refusal leaves of a bucket's rate.
	slowdown = 0.7
)

// A sighting is a limit as one answer showed it.
type sighting struct {
	shown
	route    string
	sent, at time.Time
	refused  bool
	// wait is what a refusal asked for.
	wait time.Duration
	// used is filled in once the limit is known.
	used float64
}

// ends is the latest that the window can end if its reset was rounded up, and earliest the soonest.
func (s *sighting) ends() time.Time     { return s.at.Add(s.reset.in) }
func (s *sighting) earliest() time.Time { return s.sent.Add(s.reset.in - s.reset.step) }

// A counter learns how one of the provider's limits behaves, and tells the arbiter in terms of a window or a bucket.
type counter struct {
	// name is the one that answers give, and pool ours.
	name, pool string
	renewal    renewal
	limit      float64
	// length is the window's: as stated, or else the furthest that a reset has been.
	length time.Duration
	// counts says that it has been seen to have something left, or to refuse. Until then it holds nobody back.
	counts bool
	// served says that it has been shown on an answer that was no refusal.
	served bool
	// cost is what a call takes of it, as a moving average where that varies.
	cost float64

	// mark is an earlier sighting, with which the next call that left after it is compared.
	mark      sighting
	sinceMark float64
	// regained is when a call left after which less was last seen to be used.
	regained time.Time

	// The current window: when it began and ends, the most seen used, and our calls in it and in the one before.
	began, ends        time.Time
	used               float64
	calls, callsBefore float64
	// roundsDown says that a window has been seen to outlast its reset.
	roundsDown bool

	// rate is the least that a bucket regains in a second. The headers show whatever more it has regained.
	rate float64
	// overran says that its rate has met a refusal.
	overran bool
}

// see takes in a sighting, and reports false if that says nothing of how the limit now stands.
func (c *counter) see(s sighting) (event.Limits, bool) {
	c.counts = c.counts || s.remaining > 0 || s.refused
	c.served = c.served || !s.refused
	c.limit = cmp.Or(s.limit, max(c.limit, s.remaining+1))
	s.used = c.limit - s.remaining
	follows := c.follows(&s)
	c.sinceMark++
	c.classify(&s, follows)
	c.learnLength(&s)

	limits := event.Limits{Resource: c.pool, Limit: c.limit, Remaining: s.remaining, Exact: true}
	current := true
	if c.renewal == bucket {
		c.learnRate(&s, follows)
		limits.Period = seconds(c.limit / c.rate)
		limits.Reset = s.at.Add(seconds(s.used / c.rate))
	} else if current = c.place(&s, follows); c.renewal == sliding {
		limits.Period, limits.Reset = c.length, c.ends
		limits.Stall = c.stall(&s)
	} else {
		limits.Length, limits.Reset = c.length, c.end()
	}
	if follows && isWeighted(c.name) && s.used > c.mark.used {
		c.cost += ((s.used-c.mark.used)/c.sinceMark - c.cost) / 2
	}
	if follows || c.mark.at.IsZero() {
		c.mark, c.sinceMark = s, 0
	}
	return limits, current && c.counts
}

// follows reports whether the provider surely counted a call after the mark's.
func (c *counter) follows(s *sighting) bool { return !c.mark.at.IsZero() && !s.sent.Before(c.mark.at) }

// classify tells a window from a bucket. A wrong answer is put right by later sightings.
func (c *counter) classify(s *sighting, follows bool) {
	switch {
	case s.reset.step == 0:
		c.renewal = bucket // nothing says when a window would end
	case c.renewal == bucket:
		nearer := follows && s.used > c.mark.used && s.reset.in < c.mark.reset.in-s.reset.step-s.at.Sub(c.mark.sent)/2
		waitsForReset := s.wait >= s.reset.in-time.Second && s.wait > seconds(1/c.rate)+2*time.Second
		if nearer || waitsForReset {
			c.renewal, c.ends = window, time.Time{}
		}
	case s.at.Before(c.ends) && s.earliest().After(c.ends) && s.used > c.used:
		// A sliding window does the same, but only as it ends, and then shows no further than ever.
		if s.reset.in > c.length+s.reset.step/2 || c.ends.Sub(s.at) > 2*s.reset.step {
			c.renewal = bucket
		}
	case follows && s.used <= c.mark.used && s.length == 0 && c.length <= 2*time.Second && !s.refused:
		// The reset of a quick bucket is too near to be seen receding, but no window is renewed twice in a second.
		if s.at.Sub(c.regained) < time.Second*9/10 {
			c.renewal = bucket
		}
		c.regained = c.mark.sent
	}
}

func (c *counter) learnLength(s *sighting) {
	seen := max(time.Second, (s.reset.in + time.Second - 1).Truncate(time.Second))
	if s.reset.absolute && seen > 10*time.Second && seen%(10*time.Second) == time.Second {
		seen -= time.Second // it was rounded up
	}
	c.length = cmp.Or(s.length, max(c.length, seen))
}

// end is when the current window is surely over.
func (c *counter) end() time.Time {
	if c.roundsDown || c.length >= longWindow {
		return c.ends.Add(c.mark.reset.step)
	}
	return c.ends
}

// place finds the window that a sighting is of, and reports false for one that is over.
func (c *counter) place(s *sighting, follows bool) bool {
	over := !s.sent.Before(c.ends)
	lingers := s.used >= c.used && s.sent.Before(c.ends.Add(time.Second)) &&
		(s.reset.in <= 0 || s.reset.in <= time.Second && c.length > time.Second)
	restarted := follows && s.used < c.mark.used && !c.mark.sent.Before(c.began) && c.renewal == window &&
		s.ends().Sub(c.ends) > s.reset.step/4
	switch {
	case over && lingers:
		c.roundsDown = true
	case over || restarted || s.earliest().After(c.ends):
		c.open(s)
	case s.sent.Before(c.began) && s.used > c.used+c.limit/2:
		return false
	}
	c.mark.reset.step = s.reset.step
	c.used = max(c.used, s.used)
	if s.refused {
		c.callsBefore = 0 // whatever was to fade has not
	} else {
		c.calls++
	}
	if s.refused && s.remaining == 0 && !c.end().After(s.at) {
		c.ends = s.at.Add(cmp.Or(s.wait, time.Second))
	}
	return true
}

// open begins a window, and sees whether the use of the one before counts in it.
func (c *counter) open(s *sighting) {
	const fewestCalls = 3
	c.callsBefore = 0
	step := s.ends().Sub(c.ends)
	if adjacent := (step-c.length).Abs() <= 3*time.Second/2 && c.length >= 2*time.Second; adjacent {
		c.callsBefore = c.calls
	}
	unfaded := c.callsBefore * min(1, s.reset.in.Seconds()/c.length.Seconds())
	switch carried := s.used - 1; {
	case unfaded < fewestCalls || isWeighted(c.name):
	case carried >= unfaded*0.7:
		c.renewal = sliding
	case carried < unfaded/4:
		c.renewal = window
	}
	c.began, c.ends = s.at, s.ends()
	c.used, c.calls = 0, 0
}

// stall is how much later an empty sliding window regains its next call than a bucket would. It regains only what the
// window before had used. While anything is left the next call is safe, and its answer shows what has been regained.
func (c *counter) stall(s *sighting) time.Duration {
	next := max(0, c.end().Sub(s.at))
	switch length := c.length.Seconds(); {
	case s.remaining >= 1:
		return 0
	case c.callsBefore > 0:
		return min(next, seconds(max(0, length/c.callsBefore-length/c.limit)))
	}
	return next
}

// learnRate keeps to what the sightings prove, since a rate that is too low costs nothing while calls keep coming.
func (c *counter) learnRate(s *sighting, follows bool) {
	switch fill := s.reset.in.Seconds(); {
	case s.length > 0 && !c.overran:
		c.rate = max(c.rate, c.limit/s.length.Seconds())
	case fill > 0 && !c.overran:
		c.rate = max(c.rate, max(1, s.used-1)/(fill+s.at.Sub(s.sent).Seconds()))
	case c.rate == 0:
		c.rate = c.limit / unstatedFill.Seconds()
	}
	if took := s.at.Sub(c.mark.sent).Seconds(); follows && took > 0 && s.length == 0 && s.reset.in <= 2*time.Second {
		c.rate = max(c.rate, (c.mark.used-s.used)/max(took, 0.02))
	}
	if s.refused && s.remaining == 0 && follows {
		c.rate *= slowdown
		c.overran = true
	} else if c.overran && s.remaining > c.limit/2 {
		c.overran = false
	}
	c.rate = max(c.rate, c.limit/longestWindow.Seconds())
}

// contradicts reports whether a sighting on another route cannot be of this counter, though it has the same limit.
func (c *counter) contradicts(s *sighting) bool {
	if s.route == c.mark.route || !c.follows(s) || s.refused {
		return false
	}
	used := c.limit - s.remaining
	switch c.renewal {
	case window:
		return used <= c.mark.used && s.at.Before(c.mark.earliest())
	case bucket:
		return used < c.mark.used-2*c.rate*s.at.Sub(c.mark.sent).Seconds()-1
	}
	return false
}

// isLow reports whether a call that drew on it now would probably be held.
func (c *counter) isLow(now time.Time) bool {
	return c.mark.remaining <= c.limit/10 && now.Add(2*time.Second).Before(c.mark.ends())
}

// draw is what the next call should take.
func (c *counter) draw() event.Draw {
	return event.Draw{Pool: c.pool, Units: max(1, math.Round(min(c.cost, c.limit/2)))}
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
