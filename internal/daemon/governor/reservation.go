package governor

import (
	"cmp"
	"context"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// Declare is Decide for a declared intent. Without a cost, a new one is given its workload's average.
func (g *Governor) Declare(ctx context.Context, in *event.Intent, costKnown bool) (*event.Verdict, error) {
	if !costKnown && in.Reservation == "" {
		acc, now, err := g.lock(in.Owner)
		if err != nil {
			return nil, err
		}
		in.Cost = acc.core.Average(in.Workload)
		acc.unlock(now)
	}
	v, err := g.Decide(ctx, in)
	if err == nil && v.Sends() && g.opts.Fleet != nil {
		// The agent's next request may reach any node.
		if in.Reservation == "" {
			g.opts.Fleet.Put(reservationKey+in.ID, in.Owner)
		}
		g.opts.Fleet.Sync()
	}
	return v, err
}

// Reservation returns the declared intent with that id, or nil if it was never heard of, and whether it is open.
// One that another node may have approved, but that cannot be looked up now, is closed and not Declared: a request that
// names it goes as any other.
func (g *Governor) Reservation(id string) (declared *event.Intent, open bool) {
	declared, open = g.localReservation(id)
	if declared != nil || g.opts.Fleet == nil {
		return declared, open
	}
	if _, isID := event.IDTime(id); !isID {
		return nil, false
	}
	owner, sure := g.opts.Fleet.Get(reservationKey + id)
	if owner == "" && sure {
		return nil, false
	}
	unknown := &event.Intent{ID: id}
	if owner == "" {
		return unknown, false
	}
	acc, now, err := g.lock(owner)
	if err != nil {
		return unknown, false
	}
	acc.used = now
	acc.unlock(now)
	g.reservations.Store(id, owner)
	declared, open = g.localReservation(id)
	if declared == nil {
		g.opts.Fleet.Sync()
		declared, open = g.localReservation(id)
	}
	return cmp.Or(declared, unknown), open
}

func (g *Governor) localReservation(id string) (declared *event.Intent, open bool) {
	acc, now := g.lockReservation(id)
	if acc == nil {
		return nil, false
	}
	defer acc.unlock(now)
	return acc.core.Reservation(now, id)
}

func (g *Governor) lockReservation(id string) (*account, time.Time) {
	owner, ok := g.reservations.Load(id)
	if !ok {
		return nil, time.Time{}
	}
	return g.lockKnown(owner.(string))
}

// Holder names the other node that approved a reservation, which alone can renew or close it; "" for this one.
func (g *Governor) Holder(id string) string {
	acc, now := g.lockReservation(id)
	if acc == nil {
		return ""
	}
	defer acc.unlock(now)
	return acc.core.Holder(id)
}

// CloseReservation settles a declared intent whose work spent so many units. It reports false if that is not open.
func (g *Governor) CloseReservation(id string, units float64) (bool, error) {
	acc, now := g.lockReservation(id)
	if acc == nil {
		return false, nil
	}
	closed, seq := acc.core.Close(now, id, units), acc.seq
	acc.used = now
	acc.unlock(now)
	return closed, g.commit(seq, nil)
}
