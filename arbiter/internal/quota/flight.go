package quota

import (
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// probePatience is how long the others wait for a pool's first answer before one more may try.
const probePatience = time.Second

// A Flight is an admitted request whose answer has not come.
type Flight struct {
	Resource string
	Spender  policy.Spender
	Urgency  event.Urgency
	Cost     float64
	// Drawn is the part of Cost that a reservation paid.
	Drawn float64
	Epoch int
	// Alone is the pool's count of flights just after this one left, if no other was in the air; else 0.
	Alone uint64
	Sent  time.Time
	// Exempt says that it does not count towards the limit on requests in flight.
	Exempt bool `json:",omitempty"`
	// Seen says that its answer's headers have shown the pool.
	Seen bool `json:",omitempty"`
	// Taken and Absorbed are a bucket's counts just after this one left, and Beside all that was then in flight.
	Taken, Absorbed, Beside float64 `json:",omitempty"`
}

// FlightKey tells apart the flights of a request that draws on several pools.
func FlightKey(in *event.Intent) string {
	if in.Extra {
		return in.ID + " " + in.Resource
	}
	return in.ID
}

// FlightOf returns a request's flight on this pool. If it has none, as when the answer shows a pool that was not
// foreseen, it returns one that left so long ago and took nothing.
func (p *Pool) FlightOf(now time.Time, in *event.Intent, elapsed time.Duration) (f Flight, flew bool) {
	f, flew = p.book.Flights[FlightKey(in)]
	if !flew {
		f.Sent = now.Add(-elapsed)
	}
	if !flew && p.Refills() {
		f.Taken = p.Bucket.Taken
	}
	return f, flew
}

// Reserve puts a request in flight.
func (p *Pool) Reserve(now time.Time, in *event.Intent, exempt bool) {
	f := Flight{
		Resource: p.Resource, Spender: policy.SpenderOf(in), Urgency: in.Urgency,
		Cost: in.Cost, Epoch: p.Epoch, Sent: now, Exempt: exempt,
	}
	f.Drawn = min(in.Cost, p.book.Drawable(now, in))
	if f.Drawn > 0 {
		p.book.draw(in.Reservation, f.Resource, f.Drawn)
	}
	if in.Cost > 0 {
		p.Sent++
		if p.Flying == 0 {
			f.Alone, p.FirstSent = p.Sent, now
		}
		p.InFlight += in.Cost
		p.Flying++
		p.LastSent = now
	}
	p.quota().reserve(now, &f)
	if exempt {
		p.book.Exempt++
	}
	p.book.Flights[FlightKey(in)] = f
}

// EndFlight ends one that took so much from this pool.
func (p *Pool) EndFlight(in *event.Intent, f Flight, cost float64) {
	delete(p.book.Flights, FlightKey(in))
	if f.Exempt {
		p.book.Exempt--
	}
	if f.Cost > 0 {
		p.InFlight -= f.Cost
		p.Flying--
		if p.Flying == 0 {
			p.InFlight = 0 // sheds rounding errors
		}
	}
	if f.Drawn > 0 {
		p.book.draw(in.Reservation, f.Resource, cost-f.Drawn)
	}
}

// Probing reports whether a request in flight is finding out how the pool stands, and until when to wait for it.
func (p *Pool) Probing(now time.Time) (until time.Time, probing bool) {
	if p.Flying == 0 || p.Unmetered || p.Refills() {
		return until, false
	}
	since := p.LastSent
	if tight := p.Tightest(); tight != nil && !p.Stale(now) {
		if tight.Answered {
			return until, false
		}
		since = p.FirstSent // a poll is second best, but it will do if the answer is slow
	}
	until = since.Add(probePatience)
	return until, now.Before(until)
}

// Measure reads a flight's cost from the fall in what remains. That is exact if nothing else here can have spent.
func (p *Pool) Measure(f Flight, limits *event.Limits) (atMost float64, exact bool) {
	if limits.Period > 0 {
		return 0, false // a bucket has been refilling meanwhile
	}
	if limits.Remaining == 0 {
		return 0, false // the fall may have been cut short
	}
	used := limits.Limit - limits.Remaining
	alone := f.Alone == p.Sent && len(p.Debts) == 0
	if w := p.Window(limits.Reset); w != nil {
		return max(0, used-w.Used), alone && used > w.Used
	}
	// A new window: the request opened it if the pool had just been seen unused.
	last := p.Tightest()
	return used, alone && last != nil && last.Used == 0
}
