package governor

import (
	"encoding/json"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

const (
	// A snapshot is saved after so many events, or so long after any, which bounds the work of a start.
	snapshotEvents = 200_000
	snapshotPeriod = 5 * time.Minute
)

// A snapshot is taken an owner at a time while work goes on. Each account's state includes its events up to its own
// Seq, and all events up to the snapshot's.
type snapshot struct {
	Seq      uint64
	Time     time.Time
	Accounts map[string]accountSnapshot
	Owners   map[string]ownerEntry
}

type accountSnapshot struct {
	Seq   uint64
	Used  time.Time
	State json.RawMessage
}

type snapshotter struct {
	seq     uint64
	at      time.Time
	overdue atomic.Bool
	// damage is why the last snapshot could not be read.
	damage error
}

func (g *Governor) snapshotDue() bool {
	s, health := &g.snapshots, g.opts.Ledger.Health()
	behind := health.Seq - s.seq
	old := behind > 0 && g.clock.now().Sub(s.at) >= snapshotPeriod
	return health.Err == nil && (s.overdue.Swap(false) || behind >= snapshotEvents || old)
}

func (g *Governor) snapshot() {
	s := snapshot{Seq: g.opts.Ledger.Health().Seq, Time: g.clock.now(), Accounts: map[string]accountSnapshot{}}
	s.Owners = g.owners.copy()
	g.snapshots.seq = s.Seq
	g.snapshots.at = s.Time
	var err error
	g.each(func(acc *account, now time.Time) {
		if err == nil {
			saved := accountSnapshot{Seq: acc.seq, Used: acc.used}
			saved.State, err = acc.core.Snapshot(now)
			s.Accounts[acc.owner] = saved
		}
	})
	var data []byte
	if err == nil {
		data, err = json.Marshal(s)
	}
	if err == nil {
		err = g.opts.Ledger.SaveSnapshot(data)
	}
	if err != nil {
		g.opts.Logger.Warn("no snapshot was saved, so the next start will be slower", "error", err)
	}
}

// recover loads the snapshot and folds in the events that followed it. Without one, recent events are enough.
func (g *Governor) recover() error {
	now := g.clock.now()
	s, err := g.restore(now)
	if err != nil {
		g.opts.Logger.Error("rebuilding the state from the ledger's events", "error", err)
		g.snapshots.damage, s = err, snapshot{}
		g.accounts.Clear()
		g.totals = budget.Totals{}
		g.accountCount = 0
	}
	query := ledger.Query{After: s.Seq, Reuse: true}
	if s.Seq == 0 {
		reach := ownerMemory
		for _, b := range g.Rules().Budgets {
			reach = max(reach, b.Per)
		}
		query.From = now.Add(-reach)
	}
	err = g.opts.Ledger.Scan(query, func(r *event.Record) error {
		switch owner := r.Intent.Owner; {
		case r.Types.Has(event.OwnerLearned):
			g.owners.put(r.Intent.Identity, ownerEntry{owner, r.Time})
		case owner != "" && r.Seq > s.Accounts[owner].Seq && !r.Time.After(now.Add(time.Minute)):
			acc, _, err := g.lock(owner)
			if err != nil {
				return err
			}
			acc.core.Apply(r)
			acc.used = r.Time
			acc.mu.Unlock()
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("recovering from the ledger: %w", err)
	}
	g.snapshots.seq = s.Seq
	g.snapshots.at = now
	g.each(func(acc *account, now time.Time) {
		if !g.opts.Succeeds {
			acc.core.Resume(now)
		}
		for _, id := range acc.core.ReservationIDs() {
			g.reservations.Store(id, acc.owner)
		}
	})
	return nil
}

func (g *Governor) restore(now time.Time) (s snapshot, err error) {
	data, err := g.opts.Ledger.Snapshot()
	if err != nil || data == nil {
		return s, err
	}
	if err := json.Unmarshal(data, &s); err != nil {
		return s, fmt.Errorf("reading the snapshot: %w", err)
	}
	for identity, entry := range s.Owners {
		g.owners.put(identity, entry)
	}
	if s.Time.After(now.Add(time.Minute)) {
		g.opts.Logger.Warn("the clock has been set back since the last run, so every pool will be probed anew",
			"was", s.Time)
		return s, nil
	}
	for owner, saved := range s.Accounts {
		acc := g.newAccount(owner)
		if err := acc.core.Restore(saved.State); err != nil {
			return s, err
		}
		acc.seq, acc.used = saved.Seq, saved.Used
		g.accounts.Store(owner, acc)
		g.accountCount++
	}
	return s, nil
}
