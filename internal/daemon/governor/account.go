package governor

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ratelord/ratelord/arbiter"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// maxOwners bounds memory. Past it the owner unused for longest is forgotten, and is probed anew if it returns.
	maxOwners = 4096
	// ownerMemory outlasts the longest window.
	ownerMemory = 2 * time.Hour
	maxHistory  = 256
)

// An account is one owner's arbiter and all that its lock guards.
type account struct {
	g     *Governor
	owner string

	mu   sync.Mutex
	core *arbiter.Account
	// retired says that it has left the governor: whoever finds it so must look the owner up again.
	retired bool
	// seq numbers its last event.
	seq   uint64
	timer *time.Timer
	wake  time.Time
	// suspended is as much of the clock's as the arbiter has been told of.
	suspended time.Duration

	// asking is the intent being submitted, and answer its outcome if that came at once.
	asking  *event.Intent
	answer  outcome
	waiting map[*event.Intent]chan outcome

	used, polled, exchanged time.Time
	// quiet says that the fleet has been told that this node no longer serves the owner.
	quiet   bool
	history map[string][]api.Sample
}

// An outcome is a verdict and its place in the ledger, or else the rule that switches the intent to a fallback,
// or the owner that it turns out to have.
type outcome struct {
	verdict    *event.Verdict
	seq        uint64
	err        error
	switchRule string
	owner      string
	// withdrawn, if set, is since when an intent has been held that a successor is to decide.
	withdrawn time.Time
}

func (g *Governor) newAccount(owner string) *account {
	acc := &account{
		g: g, owner: owner, waiting: map[*event.Intent]chan outcome{},
		history: map[string][]api.Sample{}, used: g.clock.now(),
	}
	acc.polled = acc.used
	acc.core = arbiter.New(arbiter.Options{
		Owner: owner, Rules: g.Rules(), Pools: g.opts.Pools(owner), Totals: &g.totals,
		Shadow: g.opts.Shadow, Emit: acc.emit, MaxHeld: g.maxHeld.perOwner,
		Redirect: func(in *event.Intent, rule string) { acc.deliver(in, outcome{switchRule: rule}) },
		Unplaced: func(string) float64 { return float64(g.lookups.Load()) },
	})
	if g.opts.Fleet != nil {
		acc.core.Join()
	}
	return acc
}

// lock returns an owner's account, locked, and the time. It makes the account if there is none.
func (g *Governor) lock(owner string) (*account, time.Time, error) {
	for {
		if acc, now := g.lockKnown(owner); acc != nil {
			return acc, now, nil
		}
		if err := g.addAccount(owner); err != nil {
			return nil, time.Time{}, err
		}
	}
}

// lockKnown returns nil for an owner that has no account.
func (g *Governor) lockKnown(owner string) (*account, time.Time) {
	found, ok := g.accounts.Load(owner)
	if !ok {
		return nil, time.Time{}
	}
	acc := found.(*account)
	acc.mu.Lock()
	if acc.retired {
		acc.mu.Unlock()
		return nil, time.Time{}
	}
	return acc, acc.now()
}

// now reads the clock under the account's lock, and first tells the arbiter of any suspension.
func (acc *account) now() time.Time {
	now := acc.g.clock.now()
	if total := acc.g.clock.suspended(); total > acc.suspended {
		acc.core.Suspended(total - acc.suspended)
		acc.suspended = total
	}
	return now
}

// unlock first sets the timer for the arbiter's next wake, and asks for a lease if one is awaited.
func (acc *account) unlock(now time.Time) {
	if wake := acc.core.Wake(); !acc.retired && !wake.IsZero() && (acc.wake.IsZero() || wake.Before(acc.wake)) {
		acc.wake = wake
		if acc.timer == nil {
			acc.timer = time.AfterFunc(wake.Sub(now), acc.onTimer)
		} else {
			acc.timer.Reset(wake.Sub(now))
		}
	}
	starved := acc.core.Starved()
	acc.mu.Unlock()
	if starved {
		acc.g.opts.Fleet.Hurry()
	}
}

// cancel ends the wait of an intent whose client has left.
func (acc *account) cancel(id string) {
	acc.mu.Lock()
	now := acc.now()
	acc.core.Cancel(now, id)
	acc.unlock(now)
}

func (acc *account) onTimer() {
	acc.mu.Lock()
	now := acc.now()
	acc.wake = time.Time{}
	if !acc.retired {
		acc.core.Tick(now)
	}
	acc.unlock(now)
}

// each visits every account under its lock.
func (g *Governor) each(visit func(acc *account, now time.Time)) {
	for owner := range g.accounts.Range {
		if acc, now := g.lockKnown(owner.(string)); acc != nil {
			visit(acc, now)
			acc.unlock(now)
		}
	}
}

func (g *Governor) addAccount(owner string) error {
	g.accountsMu.Lock()
	defer g.accountsMu.Unlock()
	if _, ok := g.accounts.Load(owner); ok {
		return nil
	}
	if g.accountCount >= maxOwners {
		var lastUsed []time.Time
		g.each(func(acc *account, _ time.Time) { lastUsed = append(lastUsed, acc.used) })
		slices.SortFunc(lastUsed, time.Time.Compare)
		g.forget(lastUsed[len(lastUsed)/16]) // several, so that this is seldom needed
	}
	if g.accountCount >= maxOwners {
		return fmt.Errorf("%d owners are being governed at once, which is the most; try again shortly", maxOwners)
	}
	g.accounts.Store(owner, g.newAccount(owner))
	g.accountCount++
	return nil
}

// forget drops the accounts that have been unused since a time. The caller holds accountsMu.
func (g *Governor) forget(since time.Time) {
	g.each(func(acc *account, now time.Time) {
		if !acc.used.After(since) && !acc.core.Busy() && acc.core.BackOffs(now) == nil {
			acc.retire()
			g.accountCount--
		}
	})
}

func (acc *account) retire() {
	acc.retired = true
	acc.g.accounts.Delete(acc.owner)
	if acc.timer != nil {
		acc.timer.Stop()
	}
}

func (g *Governor) forgetIdle() {
	g.accountsMu.Lock()
	g.forget(g.clock.now().Add(-ownerMemory))
	g.accountsMu.Unlock()
	g.totals.Forget(g.clock.now())
	for id := range g.reservations.Range {
		if declared, _ := g.localReservation(id.(string)); declared == nil {
			g.reservations.Delete(id)
		}
	}
}

func (acc *account) emit(r *event.Record) {
	seq, err := acc.g.append(r)
	acc.seq = max(acc.seq, seq)
	switch {
	case r.Types.Has(event.IntentDecided):
		if in := r.Intent; in.Declared && in.Reservation == "" && r.Verdict.Sends() {
			acc.g.reservations.Store(in.ID, acc.owner)
		}
		acc.deliver(r.Intent, outcome{verdict: r.Verdict, seq: seq, err: err})
	case r.Types.Has(event.ForecastComputed):
		samples := acc.history[r.Pool.Resource]
		acc.history[r.Pool.Resource] = append(samples[max(0, len(samples)+1-maxHistory):],
			api.Sample{Time: float64(r.Time.UnixMilli()) / 1e3, Remaining: r.Pool.Remaining})
	}
}

func (acc *account) deliver(in *event.Intent, o outcome) {
	if in == acc.asking {
		acc.answer = o
		return
	}
	acc.waiting[in] <- o
	delete(acc.waiting, in)
}
