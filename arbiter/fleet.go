package arbiter

import (
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/peers"
	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// settling is how long it takes for every node's digest of a moment's spending to have arrived.
const settling = gossip.IdlePeriod + 500*time.Millisecond

// A fleet carries the state of the parts to other nodes, and theirs into the parts. A lone node's stays empty.
type fleet struct {
	peers.Peers
	state *state
	// leases is nil on a lone node.
	leases peers.Leases
	// agreed is how far each cap was taken when all nodes were last heard.
	agreed budget.Periods
	// holders has the peer that approved each of the others' reservations.
	holders map[string]*gossip.Peer
}

// poolPeers is what the other nodes hold of one pool, and what this node needs to keep in step with them.
type poolPeers struct {
	peers.Pool
	// published is what this node had taken from a bucket when it last said so.
	published float64
	// sample is how a window stood a moment ago, to be compared with what the nodes have since reported.
	sample struct {
		at, reset time.Time
		used      float64
	}
}

// Join makes the account one node's part of a fleet. From then on it spends only what Merge leases to it.
func (a *Account) Join() {
	a.fleet.leases = peers.Leases{}
	a.state.joined = true
}

// Holder returns the other node on which a reservation was made, or "".
func (a *Account) Holder(id string) string {
	if peer := a.fleet.holders[id]; peer != nil {
		return peer.Node
	}
	return ""
}

// Starved reports whether anyone waits for a lease, so that the next exchange should come at once.
func (a *Account) Starved() bool { return !a.fleet.Isolated && a.queue.waitsAt(leaseGate) }

// Publish returns what the other nodes need to know, and this node's claims to leases. The last digest gives them up.
func (a *Account) Publish(now time.Time, last bool) (digest gossip.Digest, claims []gossip.Claim) {
	digest, claims = a.fleet.publish(now, a.fleet.leaseNeeds(now, a.queue.waiters))
	digest.Stopped = last
	if last {
		clear(a.fleet.leases)
		return digest, nil
	}
	return digest, claims
}

// Merge takes in the other nodes' digests and the leases granted for the claims that Publish made at asked.
func (a *Account) Merge(now, asked time.Time, reply *gossip.Reply) {
	a.fleet.merge(now, reply)
	a.fleet.leases.Grant(asked, reply.Grants)
	for i := range a.fleet.Digests {
		a.adoptBackOffs(now, &a.fleet.Digests[i])
	}
	a.reconsider(now)
}

// Isolate says that the exchange has failed, in a fleet that was last known to have so many nodes.
func (a *Account) Isolate(now time.Time, nodes int) {
	a.fleet.Isolate(now, nodes)
	a.fleet.inform(now)
	a.reconsider(now)
}

func (f *fleet) merge(now time.Time, reply *gossip.Reply) {
	f.Hear(now, reply)
	for i := range f.Digests {
		f.adopt(now, &f.Digests[i])
	}
	f.inform(now)
	for _, p := range f.state.pools(now) {
		p.peers.findOutside(now, p)
	}
	if f.AllHeard() {
		f.noteAgreed(now)
	}
}

// adopt takes over what a peer has heard from the provider.
func (f *fleet) adopt(now time.Time, peer *gossip.Peer) {
	s, said := f.state, now.Add(-peer.Age)
	s.Pause.Adopt(now, said, peer.Pause)
	s.WritePause.Adopt(now, said, peer.WritePause)
	for _, theirs := range peer.Pools {
		p := s.pool(now, theirs.Resource)
		p.Pause.Adopt(now, said, theirs.Pause)
		p.Learnt = max(p.Learnt, theirs.Length)
		for _, w := range theirs.Windows {
			if !s.Clock.Known || w.Used == 0 {
				continue // without the provider's clock, a reset means nothing yet
			}
			if mine := p.Window(w.Reset); mine == nil || w.Used > mine.Used {
				limits := event.Limits{Limit: w.Limit, Remaining: w.Limit - w.Used, Reset: w.Reset}
				p.See(now, &quota.Reading{Limits: limits, Polled: !w.Answered})
			}
			if mine := p.Window(w.Reset); mine != nil {
				mine.Rebase(w.Base)
			}
		}
	}
}

// inform gives each part what the other nodes hold of it.
func (f *fleet) inform(now time.Time) {
	for _, p := range f.state.pools(now) {
		f.informPool(now, p)
	}
	f.state.remotePeriods = budget.SumPeers(now, f.Heard, f.Digests)
	f.informReservations(now)
	f.state.SetPeers(f.Heard, f.Digests, f.Others(), f.Isolated)
}

func (f *fleet) informPool(now time.Time, p *pool) {
	current := func(reset time.Time) bool { return p.Window(reset) != nil }
	if p.Refills() || p.Unmetered {
		current = nil
	}
	theirs := f.Pool(now, p.Resource, p.Limit, current)
	p.Drain(now, theirs.TakenSince(&p.peers.Pool))
	p.peers.Pool = theirs
	p.Remote = quota.Remote{InFlight: theirs.InFlight, Committed: theirs.Committed, Unheard: f.Unheard()}
	p.elsewhere = map[share.Key]share.Use{}
	for _, m := range theirs.Members {
		key := share.Key{Name: share.Name(m.Agent), Part: m.Part, Urgency: m.Urgency}
		use := share.Use{Agent: m.Agent, Used: m.Used, Outlook: m.Outlook, Job: m.Job, Runaway: m.Runaway, Loop: m.Loop}
		if m.Eager {
			use.Paced = 1
		}
		p.elsewhere[key] = p.elsewhere[key].Plus(use)
	}
	p.Invalidate()
}

func (f *fleet) informReservations(now time.Time) {
	remote := map[string]*quota.Reservation{}
	f.holders = map[string]*gossip.Peer{}
	for i, peer := range f.Digests {
		said := f.Heard.Add(-peer.Age)
		for _, r := range peer.Reservations {
			if r.Intent != nil && now.Before(said.Add(r.Expires)) {
				remote[r.ID] = quota.NewReservation(r.Intent, said.Add(r.Starts), said.Add(r.Expires))
				f.holders[r.ID] = &f.Digests[i]
			}
		}
	}
	f.state.SetRemote(now, remote)
	f.state.Each(func(_ string, r *quota.Reservation) { r.DrawnElsewhere = map[string]float64{} })
	for _, peer := range f.Digests {
		for _, theirs := range peer.Reservations {
			if r := f.state.Find(theirs.ID); r != nil {
				for resource, drawn := range theirs.Drawn {
					r.DrawnElsewhere[resource] += drawn
				}
			}
		}
	}
}

// findOutside reports what was used a moment ago that no node has reported since.
func (fp *poolPeers) findOutside(now time.Time, p *pool) {
	sample := &fp.sample
	if now.Sub(sample.at) < min(settling, max(2*gossip.BusyPeriod, p.Length()/60)) {
		return
	}
	if w := p.Window(sample.reset); w != nil {
		p.reportOutside(now, w, sample.used-fp.Spent(w.Reset, quota.ResetWobble)-fp.InFlight)
	}
	if w := p.Tightest(); w != nil {
		sample.at = now
		sample.reset = w.Reset
		sample.used = w.Used
	}
}

// spent is what the other nodes have spent of a window, and whether that is all that will be known of it.
func (f *fleet) spent(p *pool, w *quota.Window) (units float64, final bool) {
	return p.peers.Spent(w.Reset, quota.ResetWobble), f.leases == nil || f.Isolated
}

func (f *fleet) noteAgreed(now time.Time) {
	f.state.opts.Totals.Agree(now)
	f.agreed = budget.Periods{}
	for _, p := range f.state.Pools {
		for _, b := range p.budgets.all() {
			if !b.AcrossOwners {
				use := p.budgets.use(now, b)
				f.agreed[b.Key] = budget.Period{Used: use.Taken(), Ends: use.Ends}
			}
		}
	}
}

// setAside is the part of a cap that silent nodes may be spending. Each node has an equal part of what was left when
// all were last heard. A node that is cut off leaves the others' parts alone, and those in touch leave its part.
func (f *fleet) setAside(now time.Time, b *policy.Budget, limit float64) float64 {
	if f.AllHeard() {
		return 0
	}
	agreed := f.agreed[b.Key]
	if b.AcrossOwners {
		agreed = f.state.opts.Totals.Agreed(b.Key)
	}
	return f.SilentShare(max(0, limit-agreed.At(now).Used))
}
