package rules

import (
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
)

func TestALimitInDollarsKeepsItsCountUntilItIsResumed(t *testing.T) {
	dir := t.TempDir()
	n := start(t, dir, "", now)
	keyAfter := func(minutes time.Duration, usd string) string {
		t.Helper()
		limit := api.Override{Kind: api.Limit, Agent: "coder", USD: usd}
		if _, _, err := n.Set(now.Add(minutes*time.Minute), limit, ""); err != nil {
			t.Fatal(err)
		}
		return n.inForce.Budgets[0].Key
	}
	first := keyAfter(0, "$5")
	n = start(t, dir, "", now)
	if raised := keyAfter(1, "7.50"); raised != first || n.inForce.Budgets[0].Describe(0).Cap != 7.5 {
		t.Errorf("raised after a restart, it is %+v; it was counted under %s", n.inForce.Budgets, first)
	}
	if _, _, err := n.Resume(now.Add(2*time.Minute), "coder", ""); err != nil || keyAfter(3, "5") == first {
		t.Errorf("a new limit has the old one's count, or: %v", err)
	}
	for _, bad := range []api.Override{{USD: "1,50"}, {USD: "5", Cap: "5"}, {USD: "5", Pool: "core"}} {
		bad.Kind, bad.Agent = api.Limit, "coder"
		if _, _, err := n.Set(now, bad, ""); err == nil {
			t.Errorf("%+v was accepted", bad)
		}
	}
}
