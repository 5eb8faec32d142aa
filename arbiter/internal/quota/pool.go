package quota

import (
	"slices"
	"time"

	"github.com/ratelord/ratelord/forecast"
)

// maxIdentities bounds those of one pool. The rest have no ceiling or burn rate of their own.
const maxIdentities = 256

// A Pool is one resource of one owner. Bind it before use.
type Pool struct {
	// Windows are the live counters. There can be several, and the tightest governs.
	Windows []*Window
	// Bucket stands in their place in a pool that refills all the time.
	Bucket *Bucket `json:",omitempty"`
	Limit  float64
	// Guess is set where the bucket's rate was learnt from refusals, and Run is what that goes by.
	Guess *Guess `json:",omitempty"`
	Run   Run    `json:",omitzero"`
	// Exact says that its readings are, and Typed that they are made here, from a limit in the policy file.
	Exact, Typed bool `json:",omitempty"`
	// Learnt is the window's length as answers have shown it.
	Learnt time.Duration `json:"Length"`
	// Unmetered says that answers carry no limits. Until is then when its made-up window ends.
	Unmetered bool
	Until     time.Time
	Seen      time.Time
	// Blind says that the last attempt to see the pool failed. The name is both stored and exported.
	Blind bool

	InFlight float64
	Flying   int
	// FirstSent is when the pool last went from none in flight to one.
	FirstSent, LastSent time.Time
	// Sent counts flights, which tells one whether it flew alone.
	Sent uint64
	// Debts were probably charged, but no limit header has shown them yet.
	Debts []debt `json:",omitempty"`

	// Epoch counts windows. What follows it starts afresh with each.
	Epoch      int
	Identities map[string]*identity

	Resource string `json:"-"`
	Remote   Remote `json:"-"`
	// Version changes whenever a window opens or ends.
	Version int `json:"-"`

	// Ended is when the last epoch did, on our clock.
	Ended time.Time `json:"-"`

	book       *Book
	documented time.Duration
	distrusted bool
}

// Remote is the part of a pool that other nodes hold. A lone node's is empty.
type Remote struct {
	// Committed includes InFlight.
	InFlight, Committed float64
	// Unheard counts the nodes that may be spending while this one is cut off from them.
	Unheard int
}

// An identity is one credential's part in a pool.
type identity struct {
	// Ceiling is the limit that it was last shown. Tokens of one owner share a counter, but not always a limit.
	Ceiling float64
	Demand  forecast.Demand
}

type debt struct {
	// At is on our clock, and Date on the provider's.
	At, Date time.Time
	Cost     float64
}

// Bind fills in what a pool does not store. documented is its window's length until that is learnt.
func (p *Pool) Bind(book *Book, resource string, documented time.Duration) {
	p.book = book
	p.Resource = resource
	p.documented = documented
}

// identity returns nil past the cap.
func (p *Pool) identity(id string) *identity {
	if p.Identities[id] == nil && id != "" && len(p.Identities) < maxIdentities {
		if p.Identities == nil {
			p.Identities = map[string]*identity{}
		}
		p.Identities[id] = &identity{}
	}
	return p.Identities[id]
}

// CountDemand adds to what has been asked for with an identity.
func (p *Pool) CountDemand(now time.Time, id string, units float64) {
	if known := p.identity(id); known != nil {
		known.Demand.Add(now, p.Length(), units)
	}
}

// BurnRate is an identity's demand, in units a second.
func (p *Pool) BurnRate(now time.Time, id string) float64 {
	if known := p.Identities[id]; known != nil {
		return known.Demand.Outlook(now, p.Length()).Rate
	}
	return 0
}

// OutOfReach is the part of the pool that lies above an identity's ceiling.
func (p *Pool) OutOfReach(id string) float64 {
	if known := p.Identities[id]; known != nil && known.Ceiling > 0 {
		return max(0, p.Limit-known.Ceiling)
	}
	return 0
}

// Length is that of the pool's window.
func (p *Pool) Length() time.Duration {
	if p.Learnt > 0 {
		return p.Learnt
	}
	return p.documented
}

// Advance drops the windows that have ended by the provider's clock.
func (p *Pool) Advance(now time.Time) {
	now = p.book.Clock.provider(now)
	for i := len(p.Windows) - 1; i >= 0; i-- {
		if w := p.Windows[i]; !now.Before(w.Reset.Add(p.Grace())) {
			p.Windows = slices.Delete(p.Windows, i, i+1)
			p.Version++
			if w.Main {
				p.newEpoch(w.Reset)
				p.forgive(w.Reset)
			}
		}
	}
	if len(p.Debts) > 0 {
		p.forgive(now.Add(-p.Length()))
	}
	if !p.Until.IsZero() && !now.Before(p.Until) {
		p.newEpoch(p.Until)
		p.Until = time.Time{}
	}
}

func (p *Pool) newEpoch(ended time.Time) {
	p.Epoch, p.Ended = p.Epoch+1, p.book.Clock.local(ended)
	p.Identities = nil
}

// forgive drops the debts that can only have been charged to a window that has ended.
func (p *Pool) forgive(before time.Time) {
	p.Debts = slices.DeleteFunc(p.Debts, func(d debt) bool { return d.Date.Before(before) })
}

// Owed is what no limit header has shown yet.
func (p *Pool) Owed() (sum float64) {
	for _, d := range p.Debts {
		sum += d.Cost
	}
	return sum
}

// Distrust makes the pool stale until it is seen again.
func (p *Pool) Distrust() { p.distrusted = true }

// StaleAfter is how long a reading is trusted.
func (p *Pool) StaleAfter() time.Duration { return max(p.Length()/12, 30*time.Second) }

// Reset is when the governing window resets, on our clock. Between windows it is a window from now.
func (p *Pool) Reset(now time.Time) time.Time {
	if w := p.Tightest(); w != nil {
		return p.book.Clock.local(w.Reset)
	}
	if !p.Until.IsZero() {
		return p.book.Clock.local(p.Until)
	}
	return now.Add(p.Length())
}

// ToReset is in seconds. It stays above zero, so that the last of the pool is paced out quickly and not at once.
func (p *Pool) ToReset(now time.Time) float64 { return max(p.Reset(now).Sub(now).Seconds(), 0.05) }

// Refill is when the pool can be spent anew.
func (p *Pool) Refill(now time.Time) time.Time { return p.Reset(now).Add(p.Grace()) }

// Committed is the part of what remains that is in flight, owed or reserved, here or on other nodes.
func (p *Pool) Committed(now time.Time) float64 {
	return p.InFlight + p.Owed() + p.Reserved(now, nil) + p.Remote.Committed
}
