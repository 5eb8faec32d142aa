// Package quota says what is left of an owner's pools: the provider's counters, less what is in flight, owed or
// reserved. Its exported fields are stored in the snapshot.
package quota

import (
	"time"

	"github.com/ratelord/ratelord/internal/policy"
)

// A Book is what the pools of one owner have in common.
type Book struct {
	Clock   Clock
	Flights map[string]Flight // by FlightKey
	// Exempt counts the flights that are under no limit on how many may be in the air.
	Exempt int `json:",omitempty"`
	Reservations
}

// NewBook returns an empty book.
func NewBook() Book {
	return Book{Flights: map[string]Flight{}, Reservations: Reservations{
		Open: map[string]*Reservation{}, Ended: map[string]*Reservation{}, Averages: map[string]float64{},
	}}
}

// InFlightUnder is what requests in flight have been charged to a budget.
func (b *Book) InFlightUnder(under *policy.Budget) (sum float64) {
	for _, f := range b.Flights {
		if under.CoversPool(f.Resource) && f.Spender.Under(under) {
			sum += f.Cost
		}
	}
	return sum
}

// A Clock tracks how far the provider's clock is ahead of ours. A Date header is cut to the second and arrives
// late, so every sample is too small and the largest is the best.
type Clock struct {
	Offset time.Duration
	Known  bool
}

// Sample takes in the Date of an answer that took elapsed. It calls beforeSetBack if the clock is to go back.
func (c *Clock) Sample(now, date time.Time, elapsed time.Duration, beforeSetBack func()) {
	if date.IsZero() {
		return
	}
	sample := date.Sub(now)
	// Too small for rounding and delay to explain: one of the clocks has been set.
	jumped := c.Known && sample < c.Offset-elapsed-5*time.Second
	if jumped || !c.Known && sample < 0 {
		beforeSetBack()
	}
	if jumped || !c.Known || sample > c.Offset {
		*c = Clock{Offset: sample, Known: true}
	}
}

func (c *Clock) provider(local time.Time) time.Time { return local.Add(c.Offset) }
func (c *Clock) local(provider time.Time) time.Time { return provider.Add(-c.Offset) }
