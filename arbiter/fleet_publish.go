package arbiter

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/peers"
	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// maxShared bounds the agents of one pool that a node tells the others about; the rest go as one.
const maxShared = 256

// publish returns this node's digest, and its claims to leases for what is needed and a little more.
func (f *fleet) publish(now time.Time, needs map[peers.LeaseKey]float64) (digest gossip.Digest, claims []gossip.Claim) {
	s := f.state
	digest = gossip.Digest{
		Pause: s.Pause.Left(now), WritePause: s.WritePause.Left(now), BackOffs: s.publishBackOffs(now),
		Meters: s.Publish(now), Periods: s.Periods.Publish(now),
	}
	for _, p := range s.pools(now) {
		if !p.Asked.IsZero() || p.windowUsed() {
			digest.Pools = append(digest.Pools, f.publishPool(now, p, needs[peers.LeaseKey{Resource: p.Resource}]))
			claims = append(claims, f.claimLeases(now, p, needs)...)
		}
	}
	s.Each(func(id string, r *quota.Reservation) {
		shared := gossip.Reservation{ID: id, Drawn: maps.Clone(r.Drawn)}
		if s.Open[id] != nil {
			shared.Intent = r.Intent(id, s.opts.Owner)
			shared.Starts = r.Start.Sub(now)
			shared.Expires = r.Expires.Sub(now)
		}
		digest.Reservations = append(digest.Reservations, shared)
	})
	return digest, claims
}

func (f *fleet) publishPool(now time.Time, p *pool, need float64) gossip.Pool {
	shared := gossip.Pool{
		Resource: p.Resource, Length: p.Learnt, Pause: p.Pause.Left(now),
		InFlight: p.InFlight, Owed: p.Owed(), Need: need,
		BudgetUsed: maps.Clone(p.BudgetUsed), Members: publishMembers(now, p),
	}
	for _, w := range p.Windows {
		shared.Windows = append(shared.Windows, gossip.Window{
			Limit: w.Limit, Used: w.Used, Reset: w.Reset, Main: w.Main, Answered: w.Answered, Base: w.Base, Own: w.Own,
		})
	}
	if p.Refills() {
		shared.Taken = p.Bucket.Own
		p.peers.published = p.Bucket.Own
	}
	return shared
}

func publishMembers(now time.Time, p *pool) (shared []gossip.Member) {
	p.Uses(now, p.size(), p.ToReset(now), func(key share.Key, use share.Use) {
		shared = append(shared, gossip.Member{
			Agent: cmp.Or(use.Agent, key.Name), Part: key.Part, Urgency: key.Urgency, Used: use.Used,
			Outlook: use.Outlook, Eager: use.Paced > 0, Job: use.Job, Runaway: use.Runaway, Loop: use.Loop,
		})
	})
	if len(shared) <= maxShared {
		return shared
	}
	slices.SortFunc(shared, func(x, y gossip.Member) int { return cmp.Compare(y.Used, x.Used) })
	var rest [event.High]gossip.Member
	for _, m := range shared[maxShared:] {
		sum := &rest[m.Urgency-1]
		*sum = gossip.Member{Agent: event.OtherAgent, Urgency: m.Urgency, Outlook: sum.Outlook.Plus(m.Outlook)}
	}
	others := slices.DeleteFunc(rest[:], func(m gossip.Member) bool { return m.Agent == "" })
	return append(shared[:maxShared], others...)
}
