package policy

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func releasedDefault(t *testing.T) []byte {
	data, err := os.ReadFile("testdata/v1-default.yaml")
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// Nodes of two releases compare hashes. These are what the first release prints.
func TestHashesAreThoseOfTheFirstRelease(t *testing.T) {
	released := string(releasedDefault(t))
	for file, want := range map[string]string{released: "684ae4c2165ea6ea", released + "keep_back: 10%\n": "684ae4c2165ea6ea", fullFile(t): "ca59d9e4c767fc7a"} {
		if got := parse(t, file).Hash; got != want {
			t.Errorf("got %s, want %s for\n%s", got, want, file)
		}
	}
}

func TestKeepBack(t *testing.T) {
	for file, want := range map[string][3]float64{
		"policies: []":             {0.1, 0.1, 0.1},
		"keep_back: 25 %":          {0.25, 0.25, 0.25},
		"keep_back: 0":             {0, 0, 0},
		"keep_back: {Search: 50%}": {0.1, 0.5, 0.1},
		"keep_back: {'*': 5%, '*/tokens': 0%, core: 20%}": {0.2, 0.05, 0},
	} {
		s := parse(t, file)
		if got := [3]float64{s.KeepBack("core"), s.KeepBack("search"), s.KeepBack("GPT-x/tokens")}; got != want {
			t.Errorf("%s: got %v, want %v", file, got, want)
		}
	}
}

func TestBudgetsByScopePeriodAndPattern(t *testing.T) {
	s := parse(t, `
keep_back: {core: 20%}
budgets:
- {scope: "repo:O/r", cap: 5}
- {scope: "org:o", cap: 50%, type: soft}
- {agent: coder, pool: "*/output_tokens", cap: 100, per: 1d}
- {agent: coder, pool: "ft:GPT-4.1:x/Tokens", cap: 100, per: 90m}`)
	var got strings.Builder
	for _, b := range s.Budgets {
		fmt.Fprintln(&got, b.Name, b.Soft, b.Per, b.Holds("a", "", "", "repo:o/R"), b.Holds("coder", "", "", "org:o"), b.Holds("a", "", "", "repo:other/r"),
			b.CoversPool("core"), b.CoversPool("claude-x/output_tokens"), b.CoversPool("ft:GPT-4.1:x/tokens"))
	}
	const want = `budget/scope:repo:o/r false 0s true false false true false false
budget/scope:org:o,soft true 0s true true false true false false
budget/agent:coder@*/output_tokens,per:24h false 24h0m0s false true false false true false
budget/agent:coder@ft:gpt-4.1:x/tokens,per:1h30m false 1h30m0s false true false false false true
`
	if got.String() != want {
		t.Errorf("got\n%swant\n%s", &got, want)
	}
	if meaning, err := json.Marshal(s); err != nil || parse(t, string(meaning)).Hash != s.Hash {
		t.Errorf("its JSON means something else: %s, %v", meaning, err)
	}
}

func TestExtendingTheDefault(t *testing.T) {
	builtIn := releasedDefault(t)
	extend := func(file string) *Set {
		s, err := ParseOver("p.yaml", []byte("extends: default\n"+file), builtIn)
		if err != nil || s.Warnings != nil {
			t.Fatal(err, s)
		}
		return s
	}
	if extend("").Hash != parse(t, string(builtIn)).Hash {
		t.Error("a file that adds nothing differs from the default")
	}
	s := extend("agents: [{match: ci-release, role: prod}]\n" + oneRule("condition: true, action: deny"))
	if policies, rules := s.Count(); policies != 2 || rules != 3 || s.Agent("ci-release").Role != "prod" || s.Agent("ci-1").Role != "ci" {
		t.Errorf("%d policies, %d rules, agents %v", policies, rules, s.agents)
	}
	if policies, rules := extend(strings.Replace(oneRule("condition: true, action: deny"), "id: p", "id: default", 1)).Count(); policies != 1 || rules != 1 {
		t.Errorf("a policy of the same id did not replace the default's: %d policies, %d rules", policies, rules)
	}
}

func TestOverrides(t *testing.T) {
	file := parse(t, "policies: []")
	ten, _ := ParseAmount("10")
	s := file.With([]Override{{Agent: "crawler-*"}, {Agent: "bot", Pool: "search", Cap: ten}})
	judge := func(s *Set, agent string) Ruling {
		return s.Judge(&Facts{Now: time.Unix(0, 0), Intent: &event.Intent{Agent: agent, Urgency: event.High}})
	}
	if r := judge(s, "crawler-1"); r.Action != Deny || !r.Paused || r.Retry || r.Rule != "operator/pause:crawler-*" {
		t.Errorf("a paused agent: %+v", r)
	}
	if judge(s, "bot").Action != Approve || judge(file, "crawler-1").Action != Approve || len(file.Budgets) != 0 || s.Hash != file.Hash {
		t.Error("the overrides reached another agent, the file's own set or the hash")
	}
	if b := s.Budgets[0]; b.Name != "operator/limit:bot@search" || !b.Holds("bot", "", "", "") || !b.CoversPool("search") {
		t.Errorf("the limit: %+v", b)
	}
}

func TestABudgetAcrossOwners(t *testing.T) {
	s := parse(t, "budgets: [{agent: a, cap: 5, per: 1d, across: Owners}, {agent: a, cap: 2, per: 1d}]")
	if b := s.Budgets; !b[0].AcrossOwners || b[1].AcrossOwners || b[0].Name != "budget/agent:a,per:24h,across:owners" {
		t.Errorf("across owners: %+v", b)
	}
	if meaning, err := json.Marshal(s); err != nil || parse(t, string(meaning)).Hash != s.Hash {
		t.Errorf("its JSON means something else: %s, %v", meaning, err)
	}
	for keys, fix := range map[string]string{"across: owners": "add per", "per: 1h, across: owner": `did you mean "owners"`} {
		_, err := Parse("p.yaml", []byte("budgets: [{agent: a, cap: 5, "+keys+"}]"))
		if err == nil || !strings.Contains(err.Error(), fix) {
			t.Errorf("%s: got %v, want %q in it", keys, err, fix)
		}
	}
}
