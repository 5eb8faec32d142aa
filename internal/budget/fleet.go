package budget

import (
	"maps"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// leases keep two nodes from giving the same part of a cap to their model calls. A node tells the others what it wants
// as if that were in flight, and takes it only if it still fits beside all that they had told by then. The store orders
// the exchanges, so of any two nodes the later one has heard the earlier. All are by the budget's key.
type leases struct {
	// wanted is for the next exchange, asked for the one under way, and granted what the last one has left.
	wanted, asked map[string]*want
	granted       map[string]float64
	expires       time.Time
}

type want struct {
	// calls has the bound of each call that waits, and limit is the cap.
	calls        map[string]float64
	limit, units float64
}

// Leased reports whether this node may let a call set aside so many units of a cap. If not, the next exchange asks.
func (t *Totals) Leased(now time.Time, key string, limit float64, call string, units float64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := &t.leases
	if l.granted[key] > 0 && l.granted[key] >= min(units, t.left(now, key, limit)) && now.Before(l.expires) {
		return true
	}
	if l.wanted == nil {
		l.wanted = map[string]*want{}
	}
	if l.wanted[key] == nil {
		l.wanted[key] = &want{calls: map[string]float64{}, limit: limit}
	}
	l.wanted[key].calls[call] = units
	return false
}

// TakeLease spends what Leased has allowed. The caller holds Deciding over both.
func (t *Totals) TakeLease(key string, units float64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.leases.granted[key] > 0 {
		t.leases.granted[key] -= units
	}
}

func (t *Totals) left(now time.Time, key string, limit float64) float64 {
	use := t.sum(now, key, true)
	return max(0, limit-use.Taken()-use.Pending)
}

// Publish returns this node's part of each budget as other nodes are told it, and gives up its leases.
func (t *Totals) Publish(now time.Time) (shared []gossip.Period) {
	t.Deciding.Lock() // or a call could be admitted on a lease that is no longer told of
	defer t.Deciding.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.leases = leases{asked: t.leases.wanted, expires: now.Add(gossip.LeaseLife)}
	keys := slices.AppendSeq(slices.Collect(maps.Keys(t.parts)), maps.Keys(t.leases.asked))
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		use := t.sum(now, key, false)
		if w := t.leases.asked[key]; w != nil {
			for _, units := range w.calls {
				w.units += units
			}
			w.units = min(w.units, t.left(now, key, w.limit))
			use.Pending += w.units
		}
		// The others remember a run that has gone quiet, and there are too many of those to repeat.
		quiet := policy.IsRunKey(key) && now.Sub(use.Last) > gossip.Memory
		if use.Pending > 0 || !quiet && (use.Reserved > 0 || !use.Ends.IsZero()) {
			shared = append(shared, gossip.Period{
				Budget: key, Used: use.Used, Left: max(0, use.Ends.Sub(now)),
				Reserved: use.Reserved, InFlight: use.InFlight, Pending: use.Pending,
			})
		}
	}
	return shared
}

// Hear takes in what the other nodes have published. What a node that is no longer heard of has spent counts until
// its period ends, though its reservations and its calls in flight lapse.
func (t *Totals) Hear(now time.Time, peers []gossip.Peer) {
	t.Deciding.Lock()
	defer t.Deciding.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, parts := range t.parts {
		for from, part := range parts {
			if from.node != "" {
				parts[from] = Use{Period: part.Period}
			}
		}
	}
	for _, peer := range peers {
		for _, theirs := range peer.Periods {
			t.hear(now, &peer, theirs)
		}
	}
	t.leases.granted = map[string]float64{}
	for key, w := range t.leases.asked {
		t.leases.granted[key] = min(w.units, t.left(now, key, w.limit))
	}
	t.leases.asked = nil
}

func (t *Totals) hear(now time.Time, peer *gossip.Peer, theirs gossip.Period) {
	from := source{node: peer.Node}
	use := Use{Period: t.parts[theirs.Budget][from].At(now), Reserved: theirs.Reserved}
	if theirs.Used != use.Used {
		use.Last = now
	}
	use.Used = theirs.Used
	use.Ends = now.Add(theirs.Left - peer.Age)
	if peer.Age < gossip.LeaseHold {
		use.InFlight = theirs.InFlight
		use.Pending = theirs.Pending
	}
	t.set(theirs.Budget, from, use)
}

// Agree says that every node has just been heard.
func (t *Totals) Agree(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.agreed = Periods{}
	for key := range t.parts {
		use := t.sum(now, key, true)
		t.agreed[key] = Period{Used: use.Taken(), Ends: use.Ends}
	}
}

// Agreed is how far a budget was taken at the last Agree.
func (t *Totals) Agreed(key string) Period {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.agreed[key]
}
