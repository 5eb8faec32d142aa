package arbiter

import (
	"cmp"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Reservation returns the declared intent with that id, made here or on another node, and whether it is still open.
func (a *Account) Reservation(now time.Time, id string) (declared *event.Intent, open bool) {
	if r := a.state.Find(id); r != nil {
		return r.Intent(id, a.opts.Owner), now.Before(r.Expires)
	}
	if r := a.state.Ended[id]; r != nil {
		return r.Intent(id, a.opts.Owner), false
	}
	return nil, false
}

// ReservationIDs lists this node's reservations, open and ended.
func (a *Account) ReservationIDs() []string {
	return append(sortedKeys(a.state.Open), sortedKeys(a.state.Ended)...)
}

// Average is what a workload's declared intents have cost of late; 1 until one is settled.
func (a *Account) Average(workload string) float64 {
	if average := a.state.Averages[workload]; average > 0 {
		return average
	}
	return 1
}

// Close settles a reservation of this node's whose work spent so many units in all. It reports false if none is open.
func (a *Account) Close(now time.Time, id string, units float64) bool {
	a.catchUp(now)
	if a.state.Open[id] == nil {
		return false
	}
	a.end(now, id, event.Reported, units)
	a.reconsider(now)
	return true
}

func (a *Account) expireReservations(now time.Time) (some bool) {
	for _, id := range a.state.Expired(now) {
		a.end(now, id, event.Expired, 0)
		some = true
	}
	return some
}

// end emits, for each pool, what the work spent past the proxy.
func (a *Account) end(now time.Time, id string, outcome event.Outcome, units float64) {
	r := a.state.Open[id]
	for resource, factor := range r.Draws {
		if outcome == event.Reported && factor > 0 && len(r.Draws) == 1 {
			units = max(units, r.Used(resource)/factor)
		}
	}
	for _, resource := range sortedKeys(r.Draws) {
		in := r.Intent(id, a.opts.Owner)
		in.Resource, in.Cost = resource, units
		direct := max(0, units*r.Draws[resource]-r.Used(resource))
		a.state.emit(now, event.Record{
			Types: event.UsageObserved, Intent: in, Usage: &event.Usage{Outcome: outcome, Cost: direct},
		})
	}
}

// An OpenReservation is a declared intent that may still spend, with what it has left of each resource.
type OpenReservation struct {
	Intent  *event.Intent
	Left    map[string]float64
	Expires time.Time
}

// OpenReservations lists those of every node, by id.
func (a *Account) OpenReservations(now time.Time) (open []OpenReservation) {
	a.state.Each(func(id string, r *quota.Reservation) {
		left := map[string]float64{}
		for resource := range r.Draws {
			left[resource] = r.Left(resource)
		}
		if now.Before(r.Expires) {
			open = append(open, OpenReservation{r.Intent(id, a.opts.Owner), left, r.Expires})
		}
	})
	slices.SortFunc(open, func(x, y OpenReservation) int { return cmp.Compare(x.Intent.ID, y.Intent.ID) })
	return open
}
