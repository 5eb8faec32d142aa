package budget

import (
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

var start = time.Unix(1e9, 0).UTC()

func TestANewBudgetCountsWhatWasSpent(t *testing.T) {
	rules, err := policy.Parse("p.yaml", []byte("budgets: [{agent: 'a*', cap: 10}]\npolicies: []\n"))
	if err != nil {
		t.Fatal(err)
	}
	var tally Tally
	tally.Charge(nil, policy.Spender{Agent: "ab"}, 4)
	tally.Charge(nil, policy.Spender{Agent: "b"}, 5)
	tally.Recount([]*policy.Budget{&rules.Budgets[0]})
	if used := tally.BudgetUsed[rules.Budgets[0].Name]; used != 4 {
		t.Fatalf("%v used, want 4", used)
	}
}

func TestARefundBeginsNoPeriodAndNeverGoesBelowNothing(t *testing.T) {
	periods := Periods{}
	periods.Charge(start, "b", -3, start.Add(time.Hour))
	if len(periods) > 0 {
		t.Fatalf("a refund began %v", periods)
	}
	periods.Charge(start, "b", 2, start.Add(time.Hour))
	periods.Charge(start, "b", -3, start.Add(2*time.Hour))
	if want := (Period{Ends: start.Add(time.Hour), Began: start, Last: start}); periods["b"] != want {
		t.Fatalf("got %v, want %v", periods["b"], want)
	}
}

func TestTotalsKeepAVanishedNodesSpendingUntilItsPeriodEnds(t *testing.T) {
	var totals Totals
	totals.Report("b", "ada", Use{Period: Period{Used: 3, Ends: start.Add(24 * time.Hour)}})
	totals.Hear(start, []gossip.Peer{{Node: "n", Age: time.Minute, Digest: gossip.Digest{
		Periods: []gossip.Period{{Budget: "b", Used: 5, Reserved: 2, Left: 3*time.Hour + time.Minute}},
	}}})
	if use := totals.Sum(start, "b"); use.Taken() != 10 || use.Ends != start.Add(3*time.Hour) {
		t.Fatalf("with the node heard: %+v", use)
	}
	if own := totals.Publish(start)[0]; own.Used != 3 || own.Reserved != 0 {
		t.Fatalf("this node would publish the other's spending as its own: %+v", own)
	}
	for after, want := range map[time.Duration]float64{2 * time.Hour: 8, 3 * time.Hour: 3} {
		totals.Hear(start.Add(after), nil)
		if taken := totals.Sum(start.Add(after), "b").Taken(); taken != want {
			t.Errorf("after %v: %v taken, want %v", after, taken, want)
		}
	}
	totals.Forget(start.Add(24 * time.Hour))
	if len(totals.parts) > 0 {
		t.Errorf("%v is kept for ever", totals.parts)
	}
}
