package peers

import (
	"math"
	"time"

	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// standbyShare of an amount is what a node asks for when it has not been spending, so that a first request need not
// wait.
const standbyShare = 0.02

// A LeaseKey names something that the fleet shares. With only a Resource, it is the pool itself.
type LeaseKey struct{ Resource, Kind, Name string }

// The kinds of lease within a pool.
const (
	Unreserved  = "open"
	Cap         = "cap"
	Reservation = "intent"
)

func (k LeaseKey) String() string { return k.Resource + "|" + k.Kind + "|" + k.Name }

// Leases are this node's exclusive parts of what the fleet shares.
type Leases map[LeaseKey]*lease

type lease struct {
	units   float64
	expires time.Time
	// taken is what has been spent since the last claim, which a grant for that claim does not know of.
	taken float64
}

// Cover reports whether so many units may be spent.
func (ls Leases) Cover(now time.Time, key LeaseKey, units float64) bool {
	l := ls[key]
	return l != nil && l.units >= units && now.Before(l.expires)
}

// Take spends units.
func (ls Leases) Take(key LeaseKey, units float64) {
	if l := ls[key]; l != nil {
		l.units = max(0, l.units-units)
		l.taken += units
	}
}

// Want is what to claim of an amount of which spare is unspent, with need waiting here and so many peers in touch.
func (ls Leases) Want(key LeaseKey, whole, spare, need float64, live int) float64 {
	l := ls[key]
	if l == nil {
		l = &lease{}
		ls[key] = l
	}
	// Between exchanges a node takes no more than the spare ÷ twice the nodes, unless requests are waiting.
	ahead := min(max(8*l.taken, l.units/2, standbyShare*whole, 1), (spare-need)/float64(2*(1+live)))
	want := math.Ceil(need) + math.Floor(max(0, ahead))
	l.units, l.taken = min(l.units, want), 0
	return want
}

// Grant takes in the answer to the claims made at asked.
func (ls Leases) Grant(asked time.Time, grants map[string]float64) {
	for key, l := range ls {
		granted, claimed := grants[key.String()]
		if !claimed {
			delete(ls, key)
		}
		l.units = max(0, granted-l.taken)
		l.expires = asked.Add(gossip.LeaseLife)
	}
}
