// Package peers keeps what the other nodes of a fleet have said of one owner, and this node's leases.
// None of it is recorded: a restarted node hears it again.
package peers

import (
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// Peers are the other nodes. The zero value has heard of none.
type Peers struct {
	// Digests were as old as their Age when they were Heard.
	Digests []gossip.Peer
	Heard   time.Time
	// Isolated says that the exchange is failing.
	Isolated bool
	// nodes is the fleet's size, and silent how many of them may be spending without being heard.
	nodes, silent int
	// Live counts the peers that are in touch.
	Live int
}

// Hear takes in the result of an exchange.
func (ps *Peers) Hear(now time.Time, reply *gossip.Reply) {
	digests := reply.Peers
	// A store that restarted empty has forgotten nodes whose spending still counts.
	for _, old := range ps.Digests {
		old.Age += now.Sub(ps.Heard)
		if old.Age < gossip.Memory && !slices.ContainsFunc(digests, func(p gossip.Peer) bool {
			return p.Node == old.Node
		}) {
			digests = append(digests, old)
		}
	}
	ps.Digests = digests
	ps.Heard = now
	ps.Isolated = false
	ps.nodes = reply.Nodes
	ps.silent = reply.Silent
	ps.countLive(now)
}

// Isolate says that an exchange has failed, in a fleet that was last known to have so many nodes.
func (ps *Peers) Isolate(now time.Time, nodes int) {
	ps.Isolated = true
	ps.nodes, ps.silent = nodes, nodes-1
	ps.countLive(now)
}

func (ps *Peers) countLive(now time.Time) {
	ps.Live = 0
	for i := range ps.Digests {
		if ps.InTouch(now, &ps.Digests[i]) {
			ps.Live++
		}
	}
}

// InTouch reports whether a peer may be holding leases.
func (ps *Peers) InTouch(now time.Time, peer *gossip.Peer) bool {
	return peer.Age+now.Sub(ps.Heard) < gossip.LeaseLife && !peer.Stopped
}

// AllHeard reports whether no node is silent.
func (ps *Peers) AllHeard() bool { return ps.silent == 0 }

// SilentShare is the part of an amount that falls to the silent nodes, if each node has an equal one.
func (ps *Peers) SilentShare(units float64) float64 {
	return units * float64(ps.silent) / float64(max(1, ps.nodes))
}

// Unheard counts the other nodes while this one is isolated.
func (ps *Peers) Unheard() int {
	if ps.Isolated {
		return ps.nodes - 1
	}
	return 0
}

// Others counts the nodes that may be sending for this owner.
func (ps *Peers) Others() int { return max(ps.Live, ps.Unheard()) }
