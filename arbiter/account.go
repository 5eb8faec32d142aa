// Package arbiter decides which intents may spend an owner's quota, and when.
//
// It has no clock and does no I/O. Each call takes the time and reports what it decided as records, and Wake says
// when to call Tick. Whatever must outlast a restart changes only by applying those records, so a ledger of them
// rebuilds it. The daemon, the simulator, replay and recovery all drive this same code.
package arbiter

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Options configure an Account.
type Options struct {
	Owner string
	Rules *policy.Set
	// Pools declares the pools of the owner's provider.
	Pools pools.Catalog
	// Deprecated: set Pools.
	Provider Provider
	// Totals is shared by all accounts, for the budgets that span owners. An account alone needs none.
	Totals *budget.Totals
	// Shadow records verdicts and enforces none.
	Shadow bool
	// MaxHeld bounds the owner's waiters, though high urgency may exceed it by a tenth. 0 means 16,384, the most.
	MaxHeld int
	// Emit receives each record in order. The record is reused after Emit returns; its parts are not.
	Emit func(*event.Record)
	// Redirect receives an intent that a rule switches to its first fallback. It gets no verdict here.
	Redirect func(in *event.Intent, rule string)
	// Unplaced, if set, gives the units of a main pool that are in flight for owners not yet known, who may be this
	// one.
	Unplaced func(resource string) float64
}

// An Account governs the pools of one owner, together because they share limits on pace and one intent may draw on
// several. It is not safe for concurrent use.
type Account struct {
	released

	opts    Options
	state   state
	judge   judge
	queue   queue
	tickets tickets
	fleet   fleet
	spare   *waiter // reused unless it was held
}

// New returns an account that knows nothing of its pools.
func New(opts Options) *Account {
	if opts.MaxHeld == 0 || opts.MaxHeld > maxHeld {
		opts.MaxHeld = maxHeld
	}
	if opts.Pools == nil {
		opts.Pools = providerPools{opts.Provider}
	}
	if opts.Totals == nil {
		opts.Totals = new(budget.Totals)
	}
	a := &Account{opts: opts, queue: newQueue(), tickets: newTickets()}
	a.state = state{
		Book: quota.NewBook(), Pools: poolsByResource{}, Periods: budget.Periods{}, modelCalls: newModelCalls(),
		opts: &a.opts,
	}
	a.state.setRules(opts.Rules)
	a.judge.state = &a.state
	a.fleet.state = &a.state
	a.released = releasedOf(&a.state)
	return a
}

// SetRules puts new rules in force, for the intents being held too.
func (a *Account) SetRules(now time.Time, rules *policy.Set) {
	a.state.setRules(rules)
	for _, w := range a.queue.oldestFirst() {
		a.queue.remove(w)
		w.judged, w.notBefore = false, time.Time{}
		a.place(now, w)
	}
}

// Tick lets time pass: turns come, reservations run out and forecasts are renewed. Call it at Wake, and every few
// seconds besides.
func (a *Account) Tick(now time.Time) {
	a.catchUp(now)
	for _, p := range a.state.pools(now) {
		askedLately := now.Sub(p.Asked) < p.Length()
		if p.Warning || p.windowUsed() || p.Counted() && askedLately {
			p.divide(now)
		}
	}
	a.tickets.forget(now)
	a.state.forget(now)
}

// Suspended says that the daemon has not been running for so long. That does not count against held intents' MaxWait.
func (a *Account) Suspended(d time.Duration) { a.queue.extend(d) }

// Wake is when Tick is next needed for a verdict; zero if it is not.
func (a *Account) Wake() time.Time {
	wake := a.queue.wake()
	for _, r := range a.state.Open {
		wake = times.Earlier(wake, r.Expires)
	}
	return wake
}

// catchUp does what fell due before now.
func (a *Account) catchUp(now time.Time) { a.queue.serve(now, a.expireReservations(now), a.place) }

// reconsider looks at every line, since something has changed.
func (a *Account) reconsider(now time.Time) {
	a.expireReservations(now)
	a.queue.serve(now, true, a.place)
}

// Busy reports whether anything is held, in flight or reserved, or a budget's own period is running.
func (a *Account) Busy() bool {
	s := &a.state
	return len(a.queue.waiters)+len(s.Flights)+len(s.Calls)+len(s.Open)+len(s.Periods)+len(s.Runs) > 0
}

// Snapshot returns the account's lasting state.
func (a *Account) Snapshot(now time.Time) ([]byte, error) {
	a.state.pools(now)
	a.state.forget(now)
	return json.Marshal(&a.state)
}

// Restore loads a snapshot into a new account. Apply the records that followed it, then call Resume.
func (a *Account) Restore(snapshot []byte) error {
	if err := json.Unmarshal(snapshot, &a.state); err != nil {
		return fmt.Errorf("snapshot of %s: %w", a.opts.Owner, err)
	}
	for resource, p := range a.state.Pools {
		p.bind(&a.state, resource)
		p.Rename()
	}
	a.state.reportTotals()
	return nil
}

// Apply folds a record into the account. Only recovery needs to call it.
func (a *Account) Apply(r *event.Record) { a.state.apply(r) }

// Resume ends a recovery. What was in flight counts as spent, and no pool is trusted until it is seen again.
func (a *Account) Resume(now time.Time) {
	a.Abandon(now, func(string) bool { return true })
	for _, p := range a.state.Pools {
		p.Distrust()
	}
}
