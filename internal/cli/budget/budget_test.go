package budget

import (
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

var status = &api.Status{
	Time: time.Unix(1000, 0),
	Pools: []api.Pool{
		{Owner: "user:ada", Resource: "graphql", Limit: 5000, Remaining: 5000},
		{Owner: "user:ada", Resource: "core", State: api.Pacing, Limit: 5000, Remaining: 1100, Reserved: 100, Reset: 3460,
			Agents: []api.Agent{{ID: "crawler", Used: 3000, Paced: "it has had its share."}, {ID: "triage", Used: 10}, {ID: "ci-7", Used: 40}}},
		{Owner: "user:bob", Resource: "core", Limit: 5000, Remaining: 4000, Reset: 1030},
		{Owner: "user:bob", Resource: "unmetered"},
	},
	Overrides: []api.Override{{Kind: api.Pause, Agent: "bad*"}, {Kind: api.Limit, Agent: "ci-*", Pool: "core", Cap: "1%"}},
	Budgets: []api.Budget{
		{Name: "limit", Agent: "ci-*", Owner: "user:ada", Pool: "core", Cap: 50, Used: 40, Ends: time.Unix(3460, 0)},
		{Name: "daily", Agent: "dev-*", Each: true, Unit: api.USD, Cap: 5, Per: "day", Ends: time.Unix(37000, 0)},
		{Name: "daily", Agent: "dev-a", Unit: api.USD, Cap: 5, Used: 5.1, Per: "day", Ends: time.Unix(37000, 0)},
		{Name: "daily", Agent: "dev-b", Unit: api.USD, Cap: 5, Used: 4, Per: "day", RunsOut: time.Unix(1600, 0)},
		{Name: "tokens", Agent: "chat", Pool: "*/output_tokens", Cap: 1000, Used: 900, Per: "24h"},
		{Name: "tried", Agent: "*", Pool: "core", Shadow: true},
		{Name: api.RunCap, Agent: "triage", Run: "r1", Unit: api.USD, Cap: 2, Used: 1.5},
	},
}

func TestLine(t *testing.T) {
	const ada, bob = "ratelord: user:ada core 1000 of 5000 left, resets in 41m; ", "user:bob core 4000 of 5000 left, resets in 30s; "
	for agent, want := range map[string]string{
		"triage":  ada + "triage is not paced",
		"crawler": ada + "crawler is paced",
		"ci-7":    ada + "budget 40 of 50 in core used, renewed in 41m; ci-7 is limited to 1% by an operator",
		"dev-a":   ada + bob + "budget $5.10 of $5.00 used, renewed in 10h; dev-a has used up a budget",
		"dev-b":   ada + bob + "budget $4.00 of $5.00 used, runs out in 10m; dev-b is not paced",
		"dev-c":   ada + bob + "budget $0.00 of $5.00 used, renewed in 10h; dev-c is not paced",
		"bad\n":   ada + bob + `bad\n is paused by an operator`,
		"":        ada + bob + "some agents are paced",
	} {
		if got := Of(status, Caller{Agent: agent}).Line(); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
	if got := Of(&api.Status{}, Caller{Agent: "a"}).Line(); got != "ratelord: no quota seen yet; a is not paced" {
		t.Error(got)
	}
}

func TestFit(t *testing.T) {
	for _, c := range []struct {
		agent           string
		cost            float64
		resource, owner string
		want            string
	}{
		{"triage", 500, "core", "", "now: 1000 of 5000"},
		{"triage", 501, "core", "", "slowly: "},
		{"triage", 1001, "core", "", "later: Only 1000"},
		{"triage", 12000, "core", "", "takes 3 more"},
		{"triage", 1001, "core", "user:bob", "now: "},
		{"crawler", 1, "core", "", "slowly: "},
		{"ci-7", 10, "core", "", "now: "},
		{"ci-7", 11, "core", "", "later: A budget (limit) has 10 of 50 left"},
		{"ci-7", 11, "core", "user:bob", "now: "},
		{"chat", 50_000, "m1/output_tokens", "", "later: A budget (tokens)"},
		{"dev-a", 1, "m1/output_tokens", "", "later: A budget (daily) has $0.00 of $5.00 left, and is renewed in 10h"},
		{"dev-a", 1, "graphql", "", "now: "},
		{"dev-b", 1, "usd", "", "now: "},
		{"dev-b", 1.01, "usd", "", "later: "},
		{"bad", 1, "graphql", "", "no: An operator"},
		{"new", 1, "core", "", "several owners"},
		{"triage", 1, "cor", "", "no such pool"},
		{"triage", -1, "core", "", "above 0"},
	} {
		fit, err := Of(status, Caller{Agent: c.agent}).Fit(c.cost, c.resource, c.owner)
		got := fit.Fits + ": " + fit.Advice
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%+v: %s", c, got)
		}
	}
}

func TestARunSeesOnlyItsOwnCap(t *testing.T) {
	for run, want := range map[string]string{"r1": No, "r2": Now} {
		b := Of(status, Caller{Agent: "triage", Run: run, RunCap: 2 * event.Dollar})
		if fit, err := b.Fit(1, api.USD, ""); err != nil || fit.Fits != want || !strings.Contains(b.Line(), "of $2.00") {
			t.Errorf("%s: %+v, %v; %s", run, fit, err, b.Line())
		}
	}
}
