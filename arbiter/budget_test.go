package arbiter

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

func TestScopedAndSoftBudgets(t *testing.T) {
	w := newWorld(t, `budgets:
  - {scope: "org:o", cap: 5}
  - {agent: soft, cap: 3, type: soft}
  - {agent: build, reserve: 50, type: soft}
`+noRules, 100)
	want(t, "two agents in the organisation", w.flood(3, event.Intent{Scope: "repo:o/r"})+w.flood(9, event.Intent{Agent: "b", Scope: "repo:o/s"}), 5)
	want(t, "under a soft cap", w.flood(9, event.Intent{Agent: "soft"}), 3)
	want(t, "urgently past it", w.flood(2, event.Intent{Agent: "soft", Urgency: event.High}), 2)
	want(t, "outside a soft reserve", w.flood(100, event.Intent{}), 40)
	want(t, "urgently inside it", w.flood(100, event.Intent{Urgency: event.High}), 50)
}

func TestABudgetsOwnPeriodSpansPoolsWindowsAndRestarts(t *testing.T) {
	w := newWorld(t, `budgets: [{agent: a, pool: "*", cap: 10, per: 24h}]`+"\n"+noRules, 100)
	want(t, "searches", w.flood(4, event.Intent{Resource: "search"}), 4)
	w.pass(3 * time.Hour)
	saved, err := w.account.Snapshot(w.now)
	if w.account = New(w.account.opts); err != nil || w.account.Restore(saved) != nil {
		t.Fatal(err)
	}
	want(t, "the rest", w.flood(20, event.Intent{}), 6)
	want(t, "renewed after", w.call(event.Intent{}).RetryAt.Sub(w.now), 21*time.Hour)
	w.pass(21 * time.Hour)
	want(t, "the next day", w.flood(20, event.Intent{}), 10)
}

func TestTheAnonymousPoolFollowsAPoll(t *testing.T) {
	for identity, sent := range map[string]int{event.Anonymous: 60, "pat:1": 0} {
		w := newWorld(t, noRules, 60)
		w.flood(60, event.Intent{Identity: identity})
		w.pass(time.Minute)
		w.counters["core"].used = 0 // another address
		_, limits := w.charge("core", 0)
		w.account.Polled(w.now, &event.Intent{Owner: "ada", Identity: identity}, w.date(), limits)
		want(t, identity, w.flood(100, event.Intent{Identity: identity}), sent)
	}
}

const acrossOwners = `budgets: [{agent: a, pool: "*", cap: 10, per: 24h, across: owners}]` + "\n" + noRules

// twoOwners returns accounts that share their totals, as a governor's do.
func twoOwners(t *testing.T, rules string) (ada, bob *world) {
	ada, bob = newWorld(t, rules, 100), newWorld(t, rules, 100)
	bob.account.opts.Owner, bob.account.opts.Totals = "bob", ada.account.opts.Totals
	return ada, bob
}

func TestEachOwnerHasItsOwnBudgetUnlessThatSpansThem(t *testing.T) {
	for rules, left := range map[string]int{acrossOwners: 6, strings.Replace(acrossOwners, ", across: owners", "", 1): 10} {
		ada, bob := twoOwners(t, rules)
		ada.flood(4, event.Intent{})
		want(t, rules, bob.flood(20, event.Intent{Resource: "search"}), left)
	}
}

func TestABudgetAcrossOwnersIsRenewedForAllAtOnceAndSurvivesARestart(t *testing.T) {
	ada, bob := twoOwners(t, acrossOwners)
	ada.flood(4, event.Intent{})
	ada.pass(20 * time.Hour)
	bob.pass(20 * time.Hour)
	bob.flood(3, event.Intent{})

	// One comes back from its snapshot, and the other from its records.
	saved, err := ada.account.Snapshot(ada.now)
	ada.account.opts.Totals = nil
	ada.account = New(ada.account.opts)
	if err != nil || ada.account.Restore(saved) != nil {
		t.Fatal(err)
	}
	bob.account.opts.Totals = ada.account.opts.Totals
	bob.account = New(bob.account.opts)
	for _, r := range bob.records {
		bob.account.Apply(&r)
	}

	want(t, "after the restart", bob.flood(20, event.Intent{}), 3)
	want(t, "renewed after", bob.call(event.Intent{}).RetryAt.Sub(bob.now), 4*time.Hour)
	bob.pass(4 * time.Hour)
	want(t, "the next day", bob.flood(20, event.Intent{}), 10)
}

func TestAnotherOwnersReservationsAndRefundsCount(t *testing.T) {
	ada, bob := twoOwners(t, acrossOwners)
	ada.poll()
	declared, _ := ada.declare("a", 7, map[string]float64{"core": 1})
	want(t, "beside a reservation", bob.flood(20, event.Intent{}), 3)
	ada.account.Close(ada.now, declared.ID, 0)

	ada.submit(event.Intent{Cost: 7})
	held := bob.submit(event.Intent{})
	want(t, "held for the other's answer", bob.verdict(held), nil)
	ada.account.Settle(ada.now, ada.take(), event.Usage{Status: 304}, nil)
	bob.pass(time.Second)
	wantVerdict(t, bob.verdict(held), event.Approve, "")
}

func TestSilentNodesKeepTheirPartOfWhatWasLeftOfACap(t *testing.T) {
	for _, cap := range []string{"cap: 90", "cap: 90, per: 24h", "cap: 90, per: 24h, across: owners"} {
		w := newWorld(t, "budgets: [{agent: a, "+cap+"}]\n"+noRules, 5000)
		w.flood(30, event.Intent{})
		w.account.Merge(w.now, w.now, &gossip.Reply{Nodes: 3})
		w.account.Isolate(w.now, 3)
		want(t, cap+", cut off", w.flood(5, event.Intent{}), 5)
		for _, step := range []struct{ silent, served int }{{2, 15}, {1, 20}, {0, 20}} {
			w.account.Merge(w.now, w.now, &gossip.Reply{Nodes: 3, Silent: step.silent})
			want(t, fmt.Sprint(cap, ", with ", step.silent, " silent"), w.flood(90, event.Intent{}), step.served)
		}
	}
}
