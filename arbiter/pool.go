package arbiter

import (
	"slices"
	"time"

	"github.com/ratelord/ratelord/forecast"
	"github.com/ratelord/ratelord/internal/event"
)

const (
	maxPools      = 64  // resources of one owner; the rest share one pool
	maxWindows    = 4   // live counters of one pool
	maxIdentities = 256 // of one pool; the rest have no ceiling or burn rate of their own
	maxDebts      = 16

	// resetGrace is how long a window outlasts its reset: the provider still refuses in that very second.
	resetGrace = time.Second
	// resetWobble is how far one window's reported reset may move.
	resetWobble = 2 * time.Second
	// nearlyUnused is the share of a pool below which a window is taken to have just opened.
	nearlyUnused = 0.05
)

// A pool is one resource of one owner.
type pool struct {
	resource string
	// documented is the window's length until Length is learnt.
	documented time.Duration

	// Windows are the live counters. There can be several, and the tightest governs.
	Windows []*window
	Limit   float64
	Length  time.Duration
	// Unmetered says that answers carry no limits. Until is then when its made-up window ends.
	Unmetered bool
	Until     time.Time
	Seen      time.Time
	Asked     time.Time
	// Blind says that the last attempt to see the pool failed.
	Blind bool
	// Pause follows a refusal for want of quota that the headers do not account for.
	Pause pause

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
	Spent      map[spender]*tally
	BudgetUsed map[string]float64
	Identities map[string]*identity
	Members    [event.High]map[string]*member // by urgency, then agent

	Outside forecast.Demand
	Warning bool

	doubted               bool // recovered from the ledger and not seen since
	budgets               []*budget
	division              division
	calmSince, riskySince time.Time
	forecastAt            time.Time
	peers                 peerPool
}

// A window is one counter of the provider's, known by its reset.
type window struct {
	Limit, Used float64
	Reset       time.Time // on the provider's clock
	// Main marks the window whose end starts a new epoch.
	Main bool
	// Answered says that an answer's headers showed it. AnswerUsed is their figure, which outranks a poll's.
	Answered   bool
	AnswerUsed float64
	PolledAt   time.Time
	// Base was spent before anyone watched. Explained adds what this node spent and what it has reported as outside use.
	Base        float64
	Explained   float64
	ExplainedAt time.Time
	// Own is what this node spent.
	Own float64
}

func (w *window) remaining() float64 { return max(0, w.Limit-w.Used) }

// An identity is one credential's part in a pool.
type identity struct {
	// Ceiling is the limit that it was last shown. Tokens of one owner share a counter, but not always a limit.
	Ceiling float64
	Demand  forecast.Demand
}

// identity returns nil past the cap.
func (p *pool) identity(id string) *identity {
	if p.Identities[id] == nil && id != "" && len(p.Identities) < maxIdentities {
		if p.Identities == nil {
			p.Identities = map[string]*identity{}
		}
		p.Identities[id] = &identity{}
	}
	return p.Identities[id]
}

// outOfReach is the part of the pool that lies above an identity's ceiling.
func (p *pool) outOfReach(id string) float64 {
	if known := p.Identities[id]; known != nil && known.Ceiling > 0 {
		return max(0, p.Limit-known.Ceiling)
	}
	return 0
}

type debt struct {
	// At is on our clock, and Date on the provider's.
	At, Date time.Time
	Cost     float64
}

// A sighting is the provider's word on a pool.
type sighting struct {
	event.Limits
	identity string
	sent     time.Time // when the request left: what was charged before then is included
	date     time.Time
	polled   bool
	cost     float64 // of the request itself
}

// pool returns a pool as it stands at now.
func (a *Account) pool(now time.Time, resource string) *pool {
	p := a.Pools[resource]
	if p == nil {
		if len(a.Pools) >= maxPools && resource != "other" {
			return a.pool(now, "other")
		}
		p = &pool{}
		a.Pools[resource] = p
		a.adopt(resource, p)
	}
	p.advance(a.Clock.provider(now))
	return p
}

// adopt fills in what a pool does not store.
func (a *Account) adopt(resource string, p *pool) {
	p.resource, p.documented = resource, a.opts.Provider.Window(resource)
	p.bindBudgets(a.opts.Rules)
}

func (p *pool) length() time.Duration {
	if p.Length > 0 {
		return p.Length
	}
	return p.documented
}

// advance drops the windows that have ended by the provider's clock.
func (p *pool) advance(now time.Time) {
	for i := len(p.Windows) - 1; i >= 0; i-- {
		if w := p.Windows[i]; !now.Before(w.Reset.Add(resetGrace)) {
			p.Windows = slices.Delete(p.Windows, i, i+1)
			p.division.invalidate()
			if w.Main {
				p.newEpoch()
				p.forgive(w.Reset)
			}
		}
	}
	if len(p.Debts) > 0 {
		p.forgive(now.Add(-p.length()))
	}
	if !p.Until.IsZero() && !now.Before(p.Until) {
		p.Until = time.Time{}
		p.newEpoch()
	}
}

// forgive drops the debts that can only have been charged to a window that has ended.
func (p *pool) forgive(before time.Time) {
	p.Debts = slices.DeleteFunc(p.Debts, func(d debt) bool { return d.Date.Before(before) })
}

func (p *pool) newEpoch() {
	p.Epoch++
	p.Spent, p.BudgetUsed, p.Identities = nil, nil, nil
	for _, members := range p.Members {
		for agent, m := range members {
			if !m.Active {
				delete(members, agent)
			}
			m.Used, m.Active = 0, false
		}
	}
}

// tightest returns the window with the least left, or nil.
func (p *pool) tightest() *window {
	var tight *window
	for _, w := range p.Windows {
		if tight == nil || w.remaining() < tight.remaining() {
			tight = w
		}
	}
	return tight
}

func (p *pool) window(reset time.Time) *window {
	for _, w := range p.Windows {
		if w.Reset.Sub(reset).Abs() <= resetWobble {
			return w
		}
	}
	return nil
}

// remaining takes a pool between windows to be full.
func (p *pool) remaining() float64 {
	if w := p.tightest(); w != nil {
		return w.remaining()
	}
	return p.Limit
}

func (p *pool) owed() (sum float64) {
	for _, d := range p.Debts {
		sum += d.Cost
	}
	return sum
}

// owe records spending that no limit header came back for.
func (p *pool) owe(now, providerNow time.Time, cost float64) {
	if p.Limit == 0 || cost <= 0 {
		return
	}
	if w := p.tightest(); w != nil {
		w.Explained, w.Own = w.Explained+cost, w.Own+cost
	}
	if last := len(p.Debts) - 1; last+1 >= maxDebts {
		p.Debts, cost = p.Debts[:last], cost+p.Debts[last].Cost
	}
	p.Debts = append(p.Debts, debt{now, providerNow, cost})
}

// see takes in a sighting, and reports whether its window is live.
func (p *pool) see(now, providerNow time.Time, s *sighting) bool {
	if !providerNow.Before(s.Reset.Add(resetGrace)) {
		return false
	}
	used := s.Limit - s.Remaining
	w := p.window(s.Reset)
	if w == nil {
		if s.polled && slices.ContainsFunc(p.Windows, func(w *window) bool { return w.AnswerUsed > 0 }) {
			return false // a poll can describe a counter that requests never meet
		}
		w = p.open(now, s.Reset, used-s.cost)
	}
	w.Reset, w.Limit = later(w.Reset, s.Reset), max(w.Limit, s.Limit)
	w.Explained, w.Own = w.Explained+s.cost, w.Own+s.cost
	if s.polled {
		w.Used, w.PolledAt = max(w.Used, used), now
	} else {
		w.Answered, w.AnswerUsed = true, max(w.AnswerUsed, used)
		if w.Used = max(w.Used, used); s.sent.After(w.PolledAt) {
			w.Used = w.AnswerUsed
		}
	}
	if length := s.Reset.Sub(s.date); used <= max(1, nearlyUnused*s.Limit) && !s.date.IsZero() && length > p.Length {
		p.Length = length
	}
	if id := p.identity(s.identity); id != nil {
		id.Ceiling = s.Limit
	}
	p.Debts = slices.DeleteFunc(p.Debts, func(d debt) bool { return d.At.Before(s.sent) })
	p.Limit, p.Seen = w.Limit, now
	p.Unmetered, p.Until, p.Blind, p.doubted = false, time.Time{}, false, false
	return true
}

// open adds a window. It replaces any that was only polled, and any still unused, whose reset slides with each look.
func (p *pool) open(now, reset time.Time, usedBefore float64) *window {
	p.Windows = slices.DeleteFunc(p.Windows, func(w *window) bool { return w.AnswerUsed == 0 })
	if len(p.Windows) >= maxWindows {
		tight := p.tightest()
		i := slices.IndexFunc(p.Windows, func(w *window) bool { return w != tight && !w.Main })
		p.Windows = slices.Delete(p.Windows, i, i+1)
	}
	w := &window{Reset: reset, Base: usedBefore, Explained: usedBefore, ExplainedAt: now}
	if len(p.Windows) == 0 && now.Sub(p.Seen) <= p.staleAfter() {
		// The pool has been watched since before this window, so all that is used is news, except what we owe.
		w.Base, w.Explained, w.Own, w.ExplainedAt = 0, p.owed(), p.owed(), p.Seen
	}
	w.Main = !slices.ContainsFunc(p.Windows, func(w *window) bool { return w.Main })
	p.Windows = append(p.Windows, w)
	p.division.invalidate()
	return w
}

// stale reports whether the pool has gone unseen for too long to be trusted.
func (p *pool) stale(now time.Time) bool {
	return !p.Unmetered && (p.doubted || now.Sub(p.Seen) > p.staleAfter())
}

func (p *pool) staleAfter() time.Duration { return max(p.length()/12, 30*time.Second) }

// active reports whether there is anything to forecast.
func (p *pool) active(now time.Time) bool {
	w := p.tightest()
	return p.Warning || w != nil && (w.Used > 0 || now.Sub(p.Asked) < p.length())
}

// reset is when the governing window resets, on our clock. Between windows it is a window from now.
func (a *Account) reset(now time.Time, p *pool) time.Time {
	if w := p.tightest(); w != nil {
		return a.Clock.local(w.Reset)
	}
	if !p.Until.IsZero() {
		return a.Clock.local(p.Until)
	}
	return now.Add(p.length())
}

// refill is when the pool can be spent anew.
func (a *Account) refill(now time.Time, p *pool) time.Time { return a.reset(now, p).Add(resetGrace) }

// committed is the part of what remains that is in flight, owed or reserved, here or on other nodes.
func (a *Account) committed(now time.Time, p *pool) float64 {
	return p.InFlight + p.owed() + a.reserved(now, p, nil) + p.peers.committed
}

// free is what is left to hand out.
func (a *Account) free(now time.Time, p *pool) float64 { return p.remaining() - a.committed(now, p) }
