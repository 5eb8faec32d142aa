package governor

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

// A rig is a governor on a real ledger, whose wall clock the test can set.
type rig struct {
	*Governor
	t      *testing.T
	ledger *ledger.Ledger
	rules  *policy.Set
	shift  atomic.Int64
	// held receives each intent that is put to wait.
	held  chan *event.Intent
	reset time.Time
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T, rules string) *rig {
	r := &rig{t: t, held: make(chan *event.Intent, 1000), reset: time.Now().Add(time.Hour).Truncate(time.Second)}
	var err error
	r.rules, err = policy.Parse("test.yaml", []byte(rules))
	check(t, err)
	r.ledger, err = ledger.Open(ledger.Options{Dir: t.TempDir()})
	check(t, err)
	r.start()
	t.Cleanup(func() {
		r.Close()
		r.ledger.Close()
	})
	return r
}

func (r *rig) start() {
	var err error
	r.Governor, err = New(Options{
		Pools:  func(string) pools.Catalog { return github.Pools },
		Ledger: r.ledger, Rules: r.rules, wall: func() time.Time { return time.Now().Add(time.Duration(r.shift.Load())) },
		OnRecord: func(record *event.Record) {
			if record.Types == event.IntentSubmitted {
				r.held <- record.Intent
			}
		},
	})
	check(r.t, err)
}

// crash starts a new governor on the ledger without letting the old one save anything.
func (r *rig) crash() {
	close(r.stop)
	r.done.Wait()
	r.start()
}

func intent(owner, agent string) *event.Intent {
	return &event.Intent{Agent: agent, Identity: "pat:" + owner, Workload: "w", Scope: "global", Urgency: event.Normal, Owner: owner, Resource: "core", Cost: 1}
}

func (r *rig) decide(in *event.Intent) *event.Verdict {
	r.t.Helper()
	v, err := r.Decide(r.t.Context(), in)
	check(r.t, err)
	return v
}

func (r *rig) answer(in *event.Intent, remaining float64) {
	r.Settle(in, event.Usage{Status: 200, Cost: in.Cost, Date: time.Now()}, []event.Limits{{Resource: "core", Limit: 100, Remaining: remaining, Reset: r.reset}})
}

func (r *rig) call(owner string, remaining float64) {
	r.t.Helper()
	in := intent(owner, "a")
	if v := r.decide(in); !v.Sends() {
		r.t.Fatalf("refused: %+v", v)
	}
	r.answer(in, remaining)
}

func (r *rig) pools() []api.Pool {
	var s api.Status
	r.Describe(&s, true)
	return s.Pools
}

func TestRecoveryFromASnapshotAndTheEventsAfterIt(t *testing.T) {
	r := newRig(t, "budgets: [{agent: a, cap: 3}]\npolicies: []")
	r.call("ada", 99)
	check(t, r.Note(&event.Record{Types: event.OwnerLearned, Intent: intent("ada", "")}))
	r.snapshot()
	r.call("ada", 98)
	r.decide(intent("ada", "a")) // in flight at the crash
	declared := intent("ada", "planner")
	declared.Declared, declared.Cost, declared.Draws, declared.Lifetime = true, 40, map[string]float64{"core": 1}, time.Hour
	r.decide(declared)

	for _, stop := range []func(){r.crash, func() { r.Close(); r.start() }} {
		stop()
		if p := r.pools()[0]; p.Remaining != 98 || p.InFlight != 0 || p.Reserved != 40 {
			t.Fatalf("recovered %+v", p)
		}
		if v := r.decide(intent("ada", "a")); v.Reason != event.BudgetExhausted {
			t.Fatalf("the cap was forgotten: %+v", v)
		}
		if _, open := r.Reservation(declared.ID); !open || !r.Stale("ada", "core") {
			t.Fatal("the reservation was lost, or the pool is trusted unseen")
		}
		if owner, _ := r.Owner("pat:ada"); owner != "ada" {
			t.Fatalf("owner %q", owner)
		}
	}
}

func TestCallersThatLeaveLeaveNothingBehind(t *testing.T) {
	r := newRig(t, "secondary: {in_flight: 1}\npolicies: []")
	r.call("ada", 99)
	first := intent("ada", "a")
	r.decide(first)
	ctx, leave := context.WithCancel(t.Context())
	var callers sync.WaitGroup
	for range 50 {
		callers.Go(func() {
			in := intent("ada", "a")
			if v, err := r.Decide(ctx, in); err == nil && v.Sends() {
				r.Settle(in, event.Usage{Outcome: event.Unsent}, nil)
			} else if !errors.Is(err, context.Canceled) {
				t.Errorf("got %+v, %v", v, err)
			}
		})
	}
	for range 50 {
		<-r.held
	}
	go leave()
	r.answer(first, 98)
	callers.Wait()
	if p := r.pools()[0]; p.InFlight != 0 || p.Held != 0 || r.Governor.held.Load() != 0 {
		t.Fatalf("left behind: %+v", p)
	}
}

func TestClockJumps(t *testing.T) {
	r := newRig(t, "policies: []")
	r.call("ada", 0)

	r.shift.Store(int64(-24 * time.Hour))
	wall := time.Now().Add(-24 * time.Hour)
	if wait := r.decide(intent("ada", "a")).RetryAt.Sub(wall); wait < 59*time.Minute || wait > 61*time.Minute {
		t.Fatalf("with the clock set back a day, the reset in an hour is given as %v away", wait)
	}

	verdict := make(chan *event.Verdict)
	go func() {
		patient := intent("ada", "a")
		patient.MaxWait = 2 * time.Hour
		v, _ := r.Decide(t.Context(), patient)
		verdict <- v
	}()
	<-r.held
	r.shift.Store(int64(61 * time.Minute)) // a laptop wakes: timers have stood still, and the wall clock has not
	if v := <-verdict; v.Decision != event.Modified {
		t.Fatalf("after the reset: %+v", v)
	}
}

func TestLookupOfAnUnknownOwnerKeepsAUnitSpare(t *testing.T) {
	r := newRig(t, "policies: []")
	r.call("ada", 1)
	lookup := intent("", event.DaemonAgent)
	settle, err := r.Lookup(lookup)
	check(t, err)
	verdict := make(chan *event.Verdict)
	go func() {
		v, _ := r.Decide(t.Context(), intent("ada", "a"))
		verdict <- v
	}()
	<-r.held
	settle("ada", event.Usage{Status: 200, Cost: 1}, []event.Limits{{Resource: "core", Limit: 100, Remaining: 0, Reset: r.reset}})
	if v := <-verdict; v.Sends() {
		t.Fatal("the last unit was spent twice")
	}
}

func TestOwnersAreBoundedAndTheBusyAreKept(t *testing.T) {
	r := newRig(t, "policies: []")
	busy := intent("ada", "a")
	r.decide(busy)
	for i := range maxOwners + 100 {
		r.call(fmt.Sprint("owner", i), 99)
	}
	if pools := r.pools(); len(pools) > maxOwners || pools[0].Owner != "ada" || pools[0].InFlight != 1 {
		t.Fatalf("%d pools, the first %+v", len(pools), pools[0])
	}
}
