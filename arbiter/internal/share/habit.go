package share

import (
	"math"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// recurring is how many bursts, fading by burstFade each window, make an agent's demand a rate after all.
	recurring, burstFade = 4, 0.5
	// steadyRequests is how many in one burst show a steady rate. That must then be passed by steadyDeviations to count
	// as fast.
	steadyRequests, steadyDeviations = 30, 4
	// A burst ends with a silence of silentGaps times its usual gap, but no less than shortestSilence of the window.
	// Before it has a usual gap, that is firstSilence of the window.
	silentGaps                    = 8
	shortestSilence, firstSilence = 1.0 / 600, 1.0 / 60
)

// A burst is an agent's latest run of requests without a long silence.
type burst struct {
	start, last time.Time
	// requests and units leave out the first.
	requests int
	units    float64
	// fast says that the pool could not sustain it. It is then a job, which will end, and no rate to extrapolate.
	fast bool
	// steady says that the agent has long asked at a rate that the pool can sustain, so chance must not make it fast.
	steady bool
	// count is of this one and earlier ones.
	count float64
}

// ended reports whether the silence since quiet is too long for the burst's usual gap.
func (b *burst) ended(now, quiet time.Time, window time.Duration) bool {
	patience := partOfWindow(firstSilence, window)
	if b.requests > 0 {
		patience = max(silentGaps*b.last.Sub(b.start)/time.Duration(b.requests), partOfWindow(shortestSilence, window))
	}
	return now.Sub(quiet) > max(patience, time.Second)
}

// add counts a request. The time for which an agent is paced says nothing of its own speed.
func (b *burst) add(now, pacedUntil time.Time, size Size, units float64) {
	switch {
	case now.Before(pacedUntil):
		b.start = now
		b.requests = 0
		b.units = 0
	case b.ended(now, b.last, size.Window) && b.ended(now, pacedUntil, size.Window):
		*b = burst{start: now, count: b.count + 1, steady: b.steady}
	default:
		b.requests++
		b.units += units
		sustained := size.rate() * now.Sub(b.start).Seconds()
		if b.steady {
			sustained += steadyDeviations * b.units / math.Sqrt(float64(b.requests))
		}
		b.fast = b.units > sustained
		b.steady = !b.fast && (b.steady || b.requests >= steadyRequests)
	}
	b.last = now
}

const (
	// loopRepeats is how many repeated requests make a loop. A new request takes back those of newWeight, so a job
	// that looks something up again now and then is none.
	loopRepeats = 12
	newWeight   = 3
	// mostRepeats lets a job that has waited by polling count as a job again after a few new requests.
	mostRepeats = 2 * loopRepeats
	// loopRest is the silence after which the same requests are a new run of a job, and no repeats.
	loopRest = 3 * time.Minute
	// loopMemory is how many requests are remembered.
	loopMemory = 256
	// goldenRatio spreads keys that lie close together.
	goldenRatio = 0x9e3779b97f4a7c15
)

// A loop finds an agent that pays for the same requests again and again.
type loop struct {
	// seen holds recent requests, each in the slot that its hash picks.
	seen    *[loopMemory]uint32
	repeats int
}

func (l *loop) found() bool { return l.repeats >= loopRepeats }

func (l *loop) add(in *event.Intent) {
	if l.seen == nil {
		l.seen = new([loopMemory]uint32)
	}
	// Jobs of one matrix make the same requests, so only repeats within a run count.
	hash := (in.Key ^ xxhash.Sum64String(in.Run) + xxhash.Sum64String(in.Agent)) * goldenRatio
	mark := uint32(hash >> 32) // the high half is the better mixed
	slot := &l.seen[mark%loopMemory]
	if *slot == mark {
		l.repeats = min(l.repeats+1, mostRepeats)
	} else {
		l.repeats = max(l.repeats-newWeight, 0)
	}
	*slot = mark
}
