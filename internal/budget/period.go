package budget

import (
	"maps"
	"time"

	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// A Period counts the use of a budget that no one pool's window can. It begins with the first unit spent.
// The zero value is one that has not begun.
type Period struct {
	Used float64
	Ends time.Time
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
	return p
}

// Periods are by the budget's name.
type Periods map[string]Period

// Charge books spending, or with negative units a refund. If no period is running, spending begins one that ends then.
func (ps Periods) Charge(now time.Time, name string, units float64, ends time.Time) {
	period := ps[name].At(now)
	if period.Ends.IsZero() {
		if units <= 0 {
			return
		}
		period.Ends = ends
	}
	period.Used = max(0, period.Used+units)
	ps[name] = period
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
			period := Period{theirs.Used, heard.Add(theirs.Left - peer.Age)}
			sums[theirs.Budget] = sums[theirs.Budget].Plus(period.At(now))
		}
	}
	return sums
}
