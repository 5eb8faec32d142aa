package budget

import (
	"cmp"
	"maps"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// A Period counts the use of a budget that no one pool's window can. It begins with the first unit spent.
// The zero value is one that has not begun.
type Period struct {
	Used float64
	Ends time.Time
	// Began and Last are when it was first and last charged, on this node.
	Began, Last time.Time `json:",omitzero"`
	// Agent is who last spent of a run's cap.
	Agent string `json:",omitempty"`
}

// At returns the period if it is still running, or else the zero value.
func (p Period) At(now time.Time) Period {
	if now.Before(p.Ends) {
		return p
	}
	return Period{}
}

// Plus joins two parts of one budget's use. The whole is renewed when its first part is.
func (p Period) Plus(other Period) Period {
	p.Used += other.Used
	if p.Ends.IsZero() || !other.Ends.IsZero() && other.Ends.Before(p.Ends) {
		p.Ends = other.Ends
	}
	if p.Began.IsZero() || !other.Began.IsZero() && other.Began.Before(p.Began) {
		p.Began = other.Began
	}
	if other.Last.After(p.Last) {
		p.Last = other.Last
		p.Agent = other.Agent
	}
	return p
}

// RunsOut is when so much will be used, at the pace since the period began. It is zero if that is never.
func (p Period) RunsOut(now time.Time, limit float64) time.Time {
	const (
		shortest = time.Minute // so that one call is not taken for a pace
		horizon  = 366 * 24 * time.Hour
	)
	if p.Used <= 0 || p.Began.IsZero() {
		return time.Time{}
	}
	left := max(0, limit-p.Used) / p.Used * float64(max(shortest, now.Sub(p.Began)))
	if left > float64(horizon) {
		return time.Time{}
	}
	return now.Add(time.Duration(left))
}

// MaxKeys bounds what one owner counts apart under budgets with `each`, and the runs that it remembers.
const MaxKeys = 4096

// Periods are by the budget's key.
type Periods map[string]Period

// Charge books spending, or with negative units a refund. If no period is running, spending begins one that ends then.
func (ps Periods) Charge(now time.Time, name string, units float64, ends time.Time) {
	period := ps[name].At(now)
	if period.Ends.IsZero() {
		if units <= 0 {
			return
		}
		period.Ends = ends
		period.Began = now
	}
	period.Last = now
	period.Used = max(0, period.Used+units)
	ps[name] = period
}

// Idlest returns the key of the one that was charged longest ago.
func (ps Periods) Idlest() (key string) {
	for k, p := range ps {
		if key == "" || cmp.Or(p.Last.Compare(ps[key].Last), cmp.Compare(k, key)) < 0 {
			key = k
		}
	}
	return key
}

// Forget drops those that have ended.
func (ps Periods) Forget(now time.Time) {
	maps.DeleteFunc(ps, func(_ string, p Period) bool { return !now.Before(p.Ends) })
}

// Publish returns them as other nodes are told them.
func (ps Periods) Publish(now time.Time) (shared []gossip.Period) {
	for name, p := range ps {
		shared = append(shared, gossip.Period{Budget: name, Used: p.Used, Left: p.Ends.Sub(now)})
	}
	return shared
}

// SumPeers adds up what other nodes had published when they were heard.
func SumPeers(now, heard time.Time, peers []gossip.Peer) Periods {
	sums := Periods{}
	for _, peer := range peers {
		for _, theirs := range peer.Periods {
			period := Period{Used: theirs.Used, Ends: heard.Add(theirs.Left - peer.Age)}
			sums[theirs.Budget] = sums[theirs.Budget].Plus(period.At(now))
		}
	}
	return sums
}

// Holder returns the budget that a spender under b draws on, given the keys that are being counted.
func Holder[V any](counted map[string]V, b *policy.Budget, s policy.Spender) *policy.Budget {
	own := b.For(s)
	if _, known := counted[own.Key]; own != b && !known && len(counted) >= MaxKeys {
		return b.ForOthers()
	}
	return own
}
