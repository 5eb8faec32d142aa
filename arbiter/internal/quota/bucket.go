package quota

import (
	"math"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
)

// A Bucket is a pool that refills all the time. Its level is kept by our own accounts, since limit headers are
// rounded, arrive late and out of order, and leave out what running requests have yet to take. They only bound it.
type Bucket struct {
	// Level is as of At, before which nothing is regained. What is in flight has been taken from it, by estimate.
	Level float64
	At    time.Time
	// Taken sums all that was ever taken, on every node, and Own what this one took, less refunds.
	Taken, Own float64
	// Depth, if above 0, is the most that it holds, where that is less than the pool's limit.
	Depth float64 `json:",omitempty"`
	// Absorbed sums what requests in flight can have spent beyond their estimates without the level being wrong: falls
	// that headers showed, and refill that a full bucket had no room for. Claimed is how far that has been used up.
	Absorbed, Claimed float64 `json:",omitempty"`
}

// bucket is the quota of a pool that has a Bucket.
type bucket struct{ *Pool }

func (p bucket) remaining(now time.Time) float64 {
	return max(0, min(p.Depth(), math.Floor(p.Level(now)+p.InFlight)))
}

func (p bucket) free(now time.Time) float64 { return p.Level(now) - p.Reserved(now, nil) }

func (p bucket) fullAt(now time.Time) time.Time { return p.Reaches(now, p.Limit) }

func (p bucket) stale(time.Time) bool { return false }

func (p bucket) reserve(now time.Time, f *Flight) {
	p.take(now, f.Cost)
	f.Taken = p.Bucket.Taken
	f.Absorbed = p.Bucket.Absorbed
	f.Beside = p.InFlight
	p.startPeriod(now)
}

func (p bucket) settle(now time.Time, reserved, spent float64, _ bool) { p.take(now, spent-reserved) }

// take is Drain for what this node spends. Out of touch, it assumes that the others spend as it does.
func (p bucket) take(now time.Time, units float64) {
	if p.Guess != nil {
		p.Drain(now, units) // the other nodes have guesses of their own
		return
	}
	p.Drain(now, units*float64(1+p.Remote.Unheard))
	p.Bucket.Own += units
}

// see takes in limit headers, which tell of some moment since their request left.
func (p bucket) see(now time.Time, r *Reading) bool {
	if r.Period == 0 || r.Limit <= 0 {
		return false
	}
	f := &r.Flight
	unsure := p.InFlight + p.Remote.InFlight
	if p.Bucket == nil {
		p.Bucket = &Bucket{Level: max(0, r.Remaining-r.Rounding) - (unsure - f.Cost), At: now}
		p.Bucket.Absorbed = max(0, r.Limit-r.Remaining+r.Rounding-f.Cost)
		p.Windows, p.Debts = nil, nil
		p.Version++
	} else {
		takenSince := p.Bucket.Taken - f.Taken
		regained := p.Rate() * now.Sub(f.Sent).Seconds()
		atMost := r.Remaining + max(1, r.Rounding) + max(0, regained-takenSince)
		atLeast := r.Remaining - r.Rounding - takenSince - max(unsure, f.Beside)
		if r.Exact {
			refund := f.Cost - r.Cost // which follows, though the reading allows for it
			atMost -= 1 + refund
			atLeast = r.Remaining - takenSince - max(unsure, f.Beside) + r.Cost
		}
		if r.Burst > 0 {
			atLeast = -r.Limit // the headers show a whole period's room
		}
		p.Bucket.Absorbed += p.spilt(now) + max(0, p.Level(now)-atMost)
		p.Bucket.Level = max(min(p.Level(now), atMost), atLeast)
	}
	p.Bucket.Depth = r.Burst
	p.Bucket.At = now.Add(r.Stall)
	p.Limit, p.Learnt = r.Limit, r.Period
	p.startPeriod(now)
	return true
}

// Rate is the units a second that a bucket regains.
func (p *Pool) Rate() float64 { return p.Limit / p.Length().Seconds() }

// Depth is the most that a bucket holds.
func (p *Pool) Depth() float64 {
	if p.Bucket.Depth > 0 {
		return min(p.Bucket.Depth, p.Limit)
	}
	return p.Limit
}

// Level is what a bucket has to hand out.
func (p *Pool) Level(now time.Time) float64 {
	return min(p.Depth(), p.refilled(now))
}

// refilled is the level that a bucket would have if it had no top, and spilt the part of that which is over the top.
func (p *Pool) refilled(now time.Time) float64 {
	return p.Bucket.Level + p.Rate()*max(0, now.Sub(p.Bucket.At).Seconds())
}

func (p *Pool) spilt(now time.Time) float64 { return max(0, p.refilled(now)-p.Depth()) }

// SettleEstimate is Settle for a flight whose cost was only guessed. What it spent beyond that was spent while it
// ran, so a bucket gives only the part that it has not already lost or regained.
func (p *Pool) SettleEstimate(now time.Time, f Flight, spent float64, seen bool) {
	p.Settle(now, f.Cost, spent, seen)
	if b := p.Bucket; b != nil {
		from := max(b.Claimed, f.Absorbed)
		if absorbed := min(spent-f.Cost, b.Absorbed-from); absorbed > 0 {
			b.Claimed = from + absorbed
			p.Drain(now, -absorbed)
		}
	} else if w := p.Tightest(); w != nil && f.Seen && f.Epoch == p.Epoch {
		w.addOwn(spent - f.Cost) // its headers were taken in with the guess
	}
}

// Reaches is when a bucket will be at a level.
func (p *Pool) Reaches(now time.Time, level float64) time.Time {
	lacking := min(level, p.Depth()) - p.Level(now)
	if lacking <= 0 {
		return now
	}
	return times.Later(now, p.Bucket.At).Add(times.Seconds(lacking / p.Rate()))
}

// Drain takes units from a bucket or, if they are negative, gives them back.
func (p *Pool) Drain(now time.Time, units float64) {
	if b := p.Bucket; b != nil {
		b.Absorbed += p.spilt(now)
		b.Level = max(-p.Limit, min(p.Depth(), p.Level(now)-units))
		b.At = times.Later(b.At, now)
		b.Taken += max(0, units)
	}
}

// startPeriod gives a pool without windows a made-up one, by which use and budgets are counted.
func (p *Pool) startPeriod(now time.Time) {
	if p.Until.IsZero() {
		p.Until = p.book.Clock.provider(now).Add(p.Length())
	}
}
