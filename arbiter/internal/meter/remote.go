package meter

import (
	"math"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// publishedCharges is how many charges a meter is told in. Each is rounded up to the latest expiry in it.
const publishedCharges = 8

// remote is what other nodes have counted. A lone node's is empty.
type remote struct {
	meters   map[[2]string]*meter // by name and key
	nodes    int
	isolated bool
}

// Publish returns what this node has counted.
func (s *Set) Publish(now time.Time) (published []gossip.Meter) {
	s.Forget(now)
	for name, byKey := range s.Meters {
		for key, m := range byKey {
			shared := gossip.Meter{Name: name, Key: key}
			for charges := range slices.Chunk(m.Charges, (len(m.Charges)+publishedCharges-1)/publishedCharges) {
				var units float64
				for _, c := range charges {
					units += c.Units
				}
				shared.Charges = append(shared.Charges, [2]float64{
					math.Ceil(charges[len(charges)-1].Expires.Sub(now).Seconds()), units,
				})
			}
			published = append(published, shared)
			m.unpublished = 0
		}
	}
	return published
}

// SetPeers takes in what other nodes had published when they were heard, and how many may be sending.
func (s *Set) SetPeers(heard time.Time, peers []gossip.Peer, nodes int, isolated bool) {
	s.remote = remote{map[[2]string]*meter{}, nodes, isolated}
	for _, peer := range peers {
		for _, theirs := range peer.Meters {
			var m meter
			for _, c := range theirs.Charges {
				m.Charges = append(m.Charges, charge{heard.Add(times.Seconds(c[0]) - peer.Age), c[1]})
				m.Sum += c[1]
			}
			key := [2]string{theirs.Name, theirs.Key}
			s.remote.meters[key] = m.plus(s.remote.meters[key])
		}
	}
}

// share returns the meter and limit by which this node judges a limit of the whole fleet's. Like a pool, the spare
// is taken a part at a time between exchanges. Out of touch, each node takes an equal part of what was spare.
func (r *remote) share(
	now time.Time, t *event.Charge, own *meter, limit, wanted float64,
) (_ *meter, _ float64, mustPublish bool) {
	if r.meters == nil {
		return own, limit, false
	}
	nodes := float64(1 + r.nodes)
	theirs := r.meters[[2]string{t.Name, t.Key}]
	if theirs == nil {
		theirs = &meter{}
	}
	// Each other node may be taking the last units at this moment.
	limit = max(t.Units, limit-min(2*float64(r.nodes)*t.Units, limit/10))
	own.expire(now)
	theirs.expire(now)
	spare := limit - own.Sum - theirs.Sum
	switch {
	case spare < wanted:
		return own.plus(theirs), limit, false
	case r.isolated:
		unpublished := min(own.unpublished, own.Sum)
		return own, max(t.Units, own.Sum-unpublished+(spare+unpublished)/nodes), false
	}
	return own, limit, !t.Timed &&
		nodes > 1 && own.unpublished > 0 && own.unpublished+t.Units > (spare+own.unpublished)/(2*nodes)
}
