package peers

import (
	"math"
	"slices"
	"time"

	"github.com/ratelord/ratelord/forecast"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// isolatedShare of a pool is the most that a node out of touch has in flight. Everyone leaves that much unspent for
// each such node, so however old its view, the provider refuses nothing.
const isolatedShare = 0.01

// IsolatedSlice is what a node out of touch may have in flight of a pool with this limit.
func IsolatedSlice(limit float64) float64 { return math.Ceil(isolatedShare * limit) }

// A Pool is the other nodes' part in one pool.
type Pool struct {
	InFlight float64
	// Committed is what they have in flight or owe, and includes Margin, which is left for those out of touch.
	Committed, Margin float64
	// Need is what waits for their leases.
	Need       float64
	BudgetUsed map[string]float64
	// BudgetLost is the part of BudgetUsed that nodes out of touch spent.
	BudgetLost map[string]float64
	// Members has an entry for each agent on each node.
	Members []gossip.Member
	Windows []gossip.Window
	// Unheard is the steady demand last heard from nodes that may still be spending, though this one cannot hear them.
	Unheard forecast.Outlook
	// Taken is what each node has ever taken from a bucket.
	Taken map[string]float64
}

// Pool sums the peers' part in a resource. current says whether a reset is that of a window still open here; it
// is nil for a pool without windows.
// A node out of touch keeps what it has spent, but has no demand.
func (ps *Peers) Pool(now time.Time, resource string, limit float64, current func(reset time.Time) bool) (sum Pool) {
	for i := range ps.Digests {
		peer := &ps.Digests[i]
		at := slices.IndexFunc(peer.Pools, func(p gossip.Pool) bool { return p.Resource == resource })
		if at < 0 {
			continue
		}
		theirs, live := &peer.Pools[at], ps.InTouch(now, peer)
		counts := live && len(theirs.Windows) == 0 && current == nil ||
			current != nil && slices.ContainsFunc(theirs.Windows, func(w gossip.Window) bool {
				return w.Main && current(w.Reset)
			})
		if theirs.Taken > 0 {
			if sum.Taken == nil {
				sum.Taken = map[string]float64{}
			}
			sum.Taken[peer.Node] = theirs.Taken
		}
		if !live && !peer.Stopped && counts {
			sum.Margin += IsolatedSlice(limit)
		}
		for _, m := range theirs.Members {
			if ps.Isolated && !live && counts && peer.Age < gossip.LeaseLife && !m.Eager && !m.Job {
				sum.Unheard = sum.Unheard.Plus(m.Outlook)
			}
		}
		sum.add(theirs, live, counts)
	}
	if ps.Isolated {
		sum.Margin = float64(ps.Unheard()) * IsolatedSlice(limit)
	}
	sum.Committed += sum.Margin
	return sum
}

func (p *Pool) add(theirs *gossip.Pool, live, current bool) {
	p.Windows = append(p.Windows, theirs.Windows...)
	if live {
		p.InFlight += theirs.InFlight
		p.Committed = p.Committed + theirs.InFlight + theirs.Owed
		p.Need += theirs.Need
	}
	if current && len(theirs.BudgetUsed) > 0 {
		if p.BudgetUsed == nil {
			p.BudgetUsed = map[string]float64{}
			p.BudgetLost = map[string]float64{}
		}
		for name, used := range theirs.BudgetUsed {
			p.BudgetUsed[name] += used
			if !live {
				p.BudgetLost[name] += used
			}
		}
	}
	for _, m := range theirs.Members {
		if m.Urgency < event.Background || m.Urgency > event.High || !live && !current {
			continue
		}
		if !current {
			m.Used = 0
		}
		if !live {
			m = gossip.Member{Agent: m.Agent, Urgency: m.Urgency, Part: m.Part, Used: m.Used}
		}
		p.Members = append(p.Members, m)
	}
}

// Spent is what the peers have spent of the window with this reset, give or take wobble.
func (p *Pool) Spent(reset time.Time, wobble time.Duration) (sum float64) {
	for _, theirs := range p.Windows {
		if theirs.Reset.Sub(reset).Abs() <= wobble {
			sum += theirs.Own
		}
	}
	return sum
}

// TakenSince is what the peers have taken from a bucket since an earlier sum. Of a node that is new, only what it has
// in flight is news, and no refund can be more than was in flight.
func (p *Pool) TakenSince(before *Pool) (units float64) {
	for node, taken := range p.Taken {
		if earlier, known := before.Taken[node]; known {
			units += max(taken-earlier, -before.InFlight)
		} else {
			units += min(taken, p.InFlight)
		}
	}
	return units
}
