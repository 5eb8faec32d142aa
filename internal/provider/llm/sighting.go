package llm

import (
	"math"
	"time"
)

// A moment is the time from sending a call to its answer's headers, at some point of which they were true.
type moment struct{ from, to time.Time }

// A sighting is a bucket as one answer showed it. The zero value is none.
type sighting struct {
	Bucket
	at        moment
	workspace string
	// expected is what the call was thought to take.
	expected float64
}

// follows reports whether another sighting is surely an earlier one of a bucket of this size.
func (s sighting) follows(before sighting) bool {
	return before.Limit == s.Limit && !before.at.to.After(s.at.from)
}

func (s sighting) refilled(level float64, since, until time.Time) float64 {
	return min(s.Limit, level+s.Limit*until.Sub(since).Seconds()/s.Period.Seconds())
}

// mostBefore is the most that the bucket can have held before this call, given another sighting of it.
func (s sighting) mostBefore(before sighting) float64 {
	if !s.follows(before) {
		return s.Limit
	}
	return math.Ceil(s.refilled(before.Remaining, before.at.from, s.at.to))
}

// leastBefore is the least that it can have held, if nothing has been taken since the other sighting.
func (s sighting) leastBefore(before sighting) float64 {
	return math.Floor(s.refilled(before.Remaining, before.at.to, s.at.from))
}

// refusedFor reports whether a refusal is explained by a charge of so much, and not by what was expected.
func (s sighting) refusedFor(charge float64) bool {
	return s.Remaining+s.Rounding < charge && s.Remaining-s.Rounding > 2*s.expected
}
