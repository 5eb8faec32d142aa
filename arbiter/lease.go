package arbiter

import (
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/peers"
	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// eachLease visits the leases that a cost draws on: of the pool, the part of it outside reserves, a cap or a
// reservation.
func (f *fleet) eachLease(now time.Time, p *pool, in *event.Intent, cost float64, visit func(peers.LeaseKey, float64)) {
	if f.leases == nil || len(p.Windows) == 0 || cost == 0 {
		return
	}
	if drawn := min(cost, f.state.Drawable(now, in)); drawn > 0 {
		visit(peers.LeaseKey{Resource: p.Resource, Kind: peers.Reservation, Name: in.Reservation}, drawn)
		cost -= drawn
		if cost == 0 {
			return
		}
	}
	visit(peers.LeaseKey{Resource: p.Resource}, cost)
	if in.Own {
		return
	}
	if own, others, _ := p.budgets.reserves(now, in); others > 0 && own < cost {
		visit(peers.LeaseKey{Resource: p.Resource, Kind: peers.Unreserved}, cost)
	}
	for b := range p.budgets.of(policy.SpenderOf(in)) {
		if _, binds := p.budgets.capOf(b, in); binds && !b.OwnPeriod() && !b.Shadow {
			visit(peers.LeaseKey{Resource: p.Resource, Kind: peers.Cap, Name: b.Key}, cost)
		}
	}
}

// checkLeases is the last gate: what may go by all the others waits for this node to have a lease on it.
func (f *fleet) checkLeases(c *check) {
	now, w, ob := c.now, c.w, &c.worst
	canWait := !ob.final && ob.heldReason() != event.DeferUntilReset && !ob.turn.After(w.deadline())
	toldToWait := w.in.Declared && canWait
	if f.leases == nil || ob.gate.kind != noGate && !toldToWait {
		return
	}
	for _, part := range w.parts {
		p, lacking := f.state.pool(now, part.resource), ""
		f.eachLease(now, p, w.in, part.cost, func(key peers.LeaseKey, units float64) {
			if !f.leases.Cover(now, key, units) {
				lacking = key.String()
			}
		})
		if f.mustPublish(now, p, part.cost) {
			lacking = p.Resource
		}
		// No lease can be had while the node is cut off, so it keeps to its slice.
		withinSlice := p.Flying == 0 || p.InFlight+part.cost <= peers.IsolatedSlice(p.Limit) || w.in.Declared
		if lacking == "" || f.Isolated && withinSlice {
			continue
		}
		*ob = awaitAnswers(gate{kind: leaseGate, name: lacking}, p.Resource, part.cost)
	}
}

// mustPublish reports whether the others should hear of this node's use of a bucket before it takes more. A bucket has
// no leases: between exchanges, a node takes no more than what was spare ÷ twice the nodes.
func (f *fleet) mustPublish(now time.Time, p *pool, cost float64) bool {
	if !p.Refills() || f.Isolated || f.Live == 0 && !f.Heard.IsZero() {
		return false
	}
	unpublished := p.Bucket.Own - p.peers.published
	return unpublished > 0 && (f.Heard.IsZero() || unpublished+cost > (p.Level(now)+unpublished)/float64(2*(1+f.Live)))
}

func (f *fleet) takeLeases(now time.Time, p *pool, in *event.Intent, cost float64) {
	f.eachLease(now, p, in, cost, f.leases.Take)
}

func (f *fleet) leaseNeeds(now time.Time, waiters map[string]*waiter) map[peers.LeaseKey]float64 {
	needs := map[peers.LeaseKey]float64{}
	for _, w := range waiters {
		if w.obstacle.gate.kind == leaseGate {
			for _, part := range w.parts {
				f.eachLease(now, f.state.pool(now, part.resource), w.in, part.cost,
					func(key peers.LeaseKey, units float64) { needs[key] += units })
			}
		}
	}
	return needs
}

// claimLeases returns a pool's claims. The store adds up what the nodes in touch have committed, so each claim's
// Left allows only for those that are not.
func (f *fleet) claimLeases(now time.Time, p *pool, needs map[peers.LeaseKey]float64) (claims []gossip.Claim) {
	if len(p.Windows) == 0 {
		return nil
	}
	claim := func(kind, name string, whole, left, committed, spare float64) {
		key := peers.LeaseKey{Resource: p.Resource, Kind: kind, Name: name}
		want := f.leases.Want(key, whole, spare, needs[key], f.Live)
		claims = append(claims, gossip.Claim{Name: key.String(), Left: left, Committed: committed, Want: want})
	}
	mine, lost := f.reservedByNode(now, p, nil)
	left := p.Remaining(now) - p.peers.Margin - lost
	committed := p.InFlight + p.Owed() + mine
	spare := p.Free(now) - p.peers.Need
	claim("", "", p.Limit, left, committed, spare)
	if _, reserves, _ := p.budgets.reserves(now, nil); reserves > 0 {
		claim(peers.Unreserved, "", p.Limit, left-reserves, committed, spare-reserves)
	}
	var awaited []string
	for key := range needs {
		awaited = append(awaited, key.Name)
	}
	for _, b := range p.budgets.all(awaited...) {
		if limit, capped := b.CapIn(p.Limit); capped && !b.OwnPeriod() && !b.Shadow && !b.Each {
			mine, lost := f.reservedByNode(now, p, b)
			open := limit - f.setAside(now, b, limit)
			left := open - p.peers.BudgetLost[b.Key] - lost
			claim(peers.Cap, b.Key, limit, left, p.BudgetUsed[b.Key]+mine, open-p.budgets.use(now, b).Taken())
		}
	}
	f.state.Each(func(id string, r *quota.Reservation) {
		if whole := r.Units * r.Draws[p.Resource]; whole > 0 {
			claim(peers.Reservation, id, whole, whole, r.Drawn[p.Resource], r.Left(p.Resource))
		}
	})
	return claims
}

// reservedByNode is what this node's reservations hold, and what those of nodes out of touch do.
func (f *fleet) reservedByNode(now time.Time, p *pool, b *policy.Budget) (mine, lost float64) {
	f.state.Each(func(id string, r *quota.Reservation) {
		switch holder := f.holders[id]; {
		case !r.Spender.Under(b):
		case holder == nil:
			mine += p.Held(now, r)
		case !f.InTouch(now, holder):
			lost += p.Held(now, r)
		}
	})
	return mine, lost
}
