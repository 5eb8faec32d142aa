// Package governor runs the arbiter in real time: a lock and a timer for each owner, callers blocked until their
// verdict, and every record in the ledger.
package governor

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

// Options configure a Governor.
type Options struct {
	Ledger *ledger.Ledger
	Rules  *policy.Set
	// Pools gives the pools that an owner's provider declares.
	Pools  func(owner string) pools.Catalog
	Shadow bool
	// FailOpen goes on deciding while the ledger cannot be written.
	FailOpen bool
	Logger   *slog.Logger
	// OnRecord sees each record, under its owner's lock. It must be quick and keep no pointer.
	OnRecord func(*event.Record)
	// Succeeds says that the last daemon is still there, to settle what it has in flight.
	Succeeds bool
	// Fleet is nil on a lone node.
	Fleet Fleet
	// MaxHeld lowers the bound on the requests held for all owners together, unless it is 0.
	MaxHeld int
	// OnHeldLimit, if set, is called for a request that meets a bound that MaxHeld has lowered. It must not block.
	OnHeldLimit func()

	wall func() time.Time // for tests of a clock that jumps
}

// A Governor is safe for concurrent use.
type Governor struct {
	opts  Options
	clock clock
	rules atomic.Pointer[policy.Set]

	accounts sync.Map // owner to *account
	// accountsMu is held to add or drop an account, and to change the rules, so that no account misses a change.
	accountsMu   sync.Mutex
	accountCount int

	reservations sync.Map // intent id to owner
	owners       ownerTable
	totals       budget.Totals

	held    atomic.Int64
	maxHeld heldLimits
	// lookups counts the daemon's charged calls in flight whose owner is not yet known.
	lookups  atomic.Int64
	stopping atomic.Bool
	// leaving withdraws whatever would be held, for a successor to hold.
	leaving       atomic.Bool
	ledgerFailing atomic.Bool
	snapshots     snapshotter

	stop chan struct{}
	done sync.WaitGroup
}

// New recovers the state that the ledger holds and starts the timers.
func New(opts Options) (*Governor, error) {
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	g := &Governor{opts: opts, maxHeld: newHeldLimits(opts.MaxHeld), stop: make(chan struct{})}
	g.clock.start(opts.wall)
	g.rules.Store(opts.Rules)
	if err := g.recover(); err != nil {
		return nil, err
	}
	g.done.Go(g.maintain)
	return g, nil
}

// Rules returns the rules in force.
func (g *Governor) Rules() *policy.Set { return g.rules.Load() }

// SetRules changes the rules for every owner.
func (g *Governor) SetRules(rules *policy.Set) {
	g.accountsMu.Lock()
	defer g.accountsMu.Unlock()
	g.rules.Store(rules)
	g.each(func(acc *account, now time.Time) { acc.core.SetRules(now, rules) })
}

// Release refuses what is held and holds nothing more, so that the proxy can drain.
func (g *Governor) Release() {
	g.stopping.Store(true)
	g.each(func(acc *account, now time.Time) { acc.core.Release(now) })
}

// Close stops the timers and saves a snapshot. It leaves the ledger open.
func (g *Governor) Close() {
	g.Release()
	close(g.stop)
	g.done.Wait()
	g.snapshot()
	g.each(func(acc *account, _ time.Time) { acc.retire() })
}

// Note records an event that is no verdict of the arbiter's, and returns once it is safe.
func (g *Governor) Note(r *event.Record) error {
	r.Time = g.clock.now()
	if r.Intent == nil {
		r.Intent = &event.Intent{}
	}
	if r.Types.Has(event.OwnerLearned) {
		g.learnOwner(r)
	}
	return g.commit(g.append(r))
}

// append records r and returns the number of its last event.
func (g *Governor) append(r *event.Record) (uint64, error) {
	seq, err := g.opts.Ledger.Append(r)
	if g.opts.OnRecord != nil {
		g.opts.OnRecord(r)
	}
	if r.Types.Has(event.RiskAlert | event.PolicyStateChange | event.DriftDetected | event.PolicyError) {
		// Off the owner's lock, since logging is I/O.
		go g.opts.Logger.Warn(r.Notice.Message,
			"event", r.Types.String(), "owner", r.Intent.Owner, "resource", r.Intent.Resource)
	}
	return seq, err
}

// commit waits for an appended event to be safe, and returns the ledger's failure unless failing open.
func (g *Governor) commit(seq uint64, err error) error {
	if err == nil {
		err = g.opts.Ledger.Commit(seq)
	}
	if failing := err != nil; g.ledgerFailing.Load() != failing && g.ledgerFailing.CompareAndSwap(!failing, failing) {
		if failing && g.opts.FailOpen {
			g.opts.Logger.Warn("passing requests unrecorded, as --fail-open asks", "error", err)
		} else if !failing {
			g.snapshots.overdue.Store(true) // records were dropped, so the ledger alone no longer gives the state
		}
	}
	if g.opts.FailOpen {
		return nil
	}
	return err
}

func (g *Governor) maintain() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for round := 1; ; round++ {
		select {
		case <-g.stop:
			return
		case <-ticker.C:
		}
		g.each(func(acc *account, now time.Time) {
			if round%10 == 0 || now.Sub(acc.used) < time.Minute || acc.core.Busy() {
				acc.core.Tick(now)
			}
		})
		if round%60 == 0 {
			g.forgetIdle()
		}
		if g.snapshotDue() {
			g.snapshot()
		}
	}
}
