package quota

import (
	"maps"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	maxEnded     = 4096
	endedMemory  = time.Hour
	maxWorkloads = 1024 // with a learnt average
)

// A Reservation is what an approved declared intent may still spend.
type Reservation struct {
	Spender policy.Spender
	Urgency event.Urgency
	Scope   string
	// Units is the cost that was declared, and Draws what each unit takes from each pool.
	Units float64
	Draws map[string]float64
	// Drawn is what requests through this node have taken from each pool.
	Drawn          map[string]float64
	Start, Expires time.Time

	DrawnElsewhere map[string]float64 `json:"-"`
}

// NewReservation returns that of a declared intent.
func NewReservation(in *event.Intent, start, expires time.Time) *Reservation {
	return &Reservation{Spender: policy.SpenderOf(in), Urgency: in.Urgency, Scope: in.Scope, Units: in.Cost,
		Draws: maps.Clone(in.Draws), Drawn: map[string]float64{}, Start: start, Expires: expires}
}

// Used is what has been drawn from a pool, on every node.
func (r *Reservation) Used(resource string) float64 {
	return r.Drawn[resource] + r.DrawnElsewhere[resource]
}

// Left is what may still be drawn from a pool.
func (r *Reservation) Left(resource string) float64 {
	return max(0, r.Units*r.Draws[resource]-r.Used(resource))
}

// Intent returns the declared intent as it now stands.
func (r *Reservation) Intent(id, owner string) *event.Intent {
	in := r.Spender.Intent(owner, "")
	in.ID = id
	in.Declared = true
	in.Urgency = r.Urgency
	in.Scope = r.Scope
	in.Cost = r.Units
	in.Draws = r.Draws
	return in
}

// Reservations are those of one owner, by intent.
type Reservations struct {
	Open map[string]*Reservation `json:"Reservations"`
	// Ended remembers reservations for a while, to tell a late request from a mistaken one.
	Ended map[string]*Reservation
	// Averages is what each workload's declared intents have cost of late.
	Averages map[string]float64

	remote map[string]*Reservation
}

// Find returns an open reservation, made here or on another node, or nil.
func (rs *Reservations) Find(id string) *Reservation {
	if r := rs.Open[id]; r != nil {
		return r
	}
	return rs.remote[id]
}

// Each visits the open reservations of every node.
func (rs *Reservations) Each(visit func(id string, r *Reservation)) {
	for id, r := range rs.Open {
		visit(id, r)
	}
	for id, r := range rs.remote {
		visit(id, r)
	}
}

// SetRemote replaces the reservations of other nodes, and keeps what this one has drawn on them.
func (rs *Reservations) SetRemote(now time.Time, remote map[string]*Reservation) {
	for id, old := range rs.remote {
		if r := remote[id]; r != nil {
			r.Drawn = old.Drawn
		} else {
			rs.remember(now, id, old)
		}
	}
	rs.remote = remote
}

// Approve opens a declared intent's reservation from a time, or renews the one that it names.
func (rs *Reservations) Approve(in *event.Intent, start time.Time) {
	if r := rs.Open[in.Reservation]; r != nil {
		r.Units += in.Cost
		r.Expires = times.Later(r.Expires, times.Later(r.Start, start).Add(in.Lifetime))
		return
	}
	rs.Open[in.ID] = NewReservation(in, start, start.Add(in.Lifetime))
}

// End closes a declared intent's reservation, if it is open, and learns from the intent's cost.
func (rs *Reservations) End(now time.Time, in *event.Intent) {
	r := rs.Open[in.ID]
	if r == nil {
		return
	}
	delete(rs.Open, in.ID)
	rs.ForgetEnded(now)
	rs.remember(now, in.ID, r)
	average, known := rs.Averages[in.Workload]
	if !known {
		average = in.Cost
	}
	if in.Cost > 0 && (known || len(rs.Averages) < maxWorkloads) {
		rs.Averages[in.Workload] = average + (in.Cost-average)/4
	}
}

func (rs *Reservations) remember(now time.Time, id string, r *Reservation) {
	if len(rs.Ended) < maxEnded {
		r.Expires, rs.Ended[id] = now, r
	}
}

// ForgetEnded drops the reservations that ended long ago.
func (rs *Reservations) ForgetEnded(now time.Time) {
	maps.DeleteFunc(rs.Ended, func(_ string, r *Reservation) bool { return now.Sub(r.Expires) > endedMemory })
}

// Expired lists this node's reservations whose time has run out.
func (rs *Reservations) Expired(now time.Time) (ids []string) {
	for id, r := range rs.Open {
		if !now.Before(r.Expires) {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// Drawable is what a request's reservation could pay of it.
func (rs *Reservations) Drawable(now time.Time, in *event.Intent) float64 {
	if in.Reservation == "" || in.Declared {
		return 0
	}
	if r := rs.Find(in.Reservation); r != nil && !now.Before(r.Start) {
		return r.Left(in.Resource)
	}
	return 0
}

// draw takes units from a reservation or, if they are negative, gives them back.
func (rs *Reservations) draw(id, resource string, units float64) {
	if r := rs.Find(id); r != nil {
		r.Drawn[resource] = max(0, r.Drawn[resource]+units)
	}
}

// Held is what a reservation holds of the pool's present window.
func (p *Pool) Held(now time.Time, r *Reservation) float64 {
	if r.Start.After(now) && !r.Start.Before(p.Refill(now)) {
		return 0
	}
	return r.Left(p.Resource)
}

// Reserved is what reservations hold of the present window: all of them, or those under a budget.
func (p *Pool) Reserved(now time.Time, b *policy.Budget) (sum float64) {
	p.book.Each(func(_ string, r *Reservation) {
		if r.Spender.Under(b) {
			sum += p.Held(now, r)
		}
	})
	return sum
}

// ReservedAfter is what reservations will hold of the window that starts at a time.
func (p *Pool) ReservedAfter(start time.Time, b *policy.Budget) (sum float64) {
	p.book.Each(func(_ string, r *Reservation) {
		if r.Expires.After(start) && r.Spender.Under(b) {
			sum += r.Left(p.Resource)
		}
	})
	return sum
}
