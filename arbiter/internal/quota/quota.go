package quota

import (
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// A quota counts what is left of a pool in the way that its provider does. The pool's windows are one, and its bucket
// is the other. Until an answer has shown either, it counts as windows of which none is open.
type quota interface {
	// remaining is what the provider would still allow, and free the part of that which is not spoken for.
	remaining(now time.Time) float64
	free(now time.Time) float64
	// fullAt is when all of it is back; zero if that is unknown.
	fullAt(now time.Time) time.Time
	// stale reports whether it must be seen again before it can be trusted.
	stale(now time.Time) bool

	// reserve takes a request's estimate as it leaves.
	reserve(now time.Time, f *Flight)
	// see takes in what the provider says. It reports false if that is out of date.
	see(now time.Time, r *Reading) bool
	// settle puts what was spent in place of what was reserved for it. seen says that a reading has covered it.
	settle(now time.Time, reserved, spent float64, seen bool)
}

// A Reading is what the provider says of a pool.
type Reading struct {
	event.Limits
	Identity string
	// Flight is the request that it answers. What was charged before that was sent is included.
	Flight Flight
	Date   time.Time
	Polled bool
	// Replaces says that a poll with another reset shows the counter that requests will meet from now on, as that of
	// a new address does.
	Replaces bool
	Cost     float64 // of the request itself
}

func (p *Pool) quota() quota {
	if p.Refills() {
		return bucket{p}
	}
	return windows{p}
}

// Refills reports whether answers have shown the pool to be a bucket.
func (p *Pool) Refills() bool { return p.Bucket != nil }

// Counted reports whether the provider is known to be counting: the pool has a bucket or an open window.
func (p *Pool) Counted() bool { return p.Refills() || len(p.Windows) > 0 }

// Remaining is what the provider would still allow.
func (p *Pool) Remaining(now time.Time) float64 { return p.quota().remaining(now) }

// Free is what is left to hand out.
func (p *Pool) Free(now time.Time) float64 { return p.quota().free(now) }

// FullAt is when all of the pool is back, on our clock; zero if that is unknown.
func (p *Pool) FullAt(now time.Time) time.Time { return p.quota().fullAt(now) }

// Stale reports whether the pool has gone unseen for too long to be trusted.
func (p *Pool) Stale(now time.Time) bool { return !p.Unmetered && p.quota().stale(now) }

// See takes in a reading. One with a Period makes the pool a bucket, and only an exact one can undo that.
func (p *Pool) See(now time.Time, r *Reading) {
	if r.Exact {
		if p.Guess != nil || p.Refills() && r.Period == 0 {
			p.dropLimit()
		}
		p.Exact, p.Typed = true, false
	}
	q := p.quota()
	if r.Period > 0 {
		q = bucket{p}
	}
	if q.see(now, r) {
		p.Seen = now
		p.Unmetered = false
		p.Blind = false
		p.distrusted = false
	}
}

// SeeNoLimits takes in an answer that would have had limit headers, were there any.
func (p *Pool) SeeNoLimits(now time.Time) {
	p.Seen = now
	p.Limit = 0
	p.Unmetered, p.Blind = true, false
	p.startPeriod(now)
}

// Settle puts what was spent in place of what was reserved for it. seen says that a reading has covered it.
func (p *Pool) Settle(now time.Time, reserved, spent float64, seen bool) {
	p.quota().settle(now, reserved, spent, seen)
}
