package proxy

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/proxy/internal/govern"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

func TestAttribution(t *testing.T) {
	g := start(t, setup{rules: "agents: [{match: 'cron*', urgency: background, max_urgency: normal}]\n" + noRules})
	for _, c := range []struct {
		userinfo, path string
		headers        []string
		want           string
	}{
		{"", "/repos/Acme/Site/issues?q=1", nil, "ua:tester|issues|normal|repo:acme/site|"},
		{"", "/emojis", []string{"User-Agent:"}, "sentinel:unknown|emojis|normal|global|"},
		{"ci~lint~HIGH~r1:x", "/orgs/acme/repos", nil, "ci|lint|high|org:acme|r1"},
		{"~~low:x", "/emojis", nil, "ua:tester|emojis|background|global|"},
		{"team:bot:x", "/emojis", []string{"X-Ratelord-Scope: Repo:A/B"}, "team:bot|emojis|normal|repo:a/b|"},
		{"ci~lint~high:x", "/orgs/acme", []string{"X-Ratelord-Agent: a", "X-Ratelord-Workload: w", "X-Ratelord-Urgency: Low", "X-Ratelord-Scope: org:x"}, "a|w|background|org:acme|"},
		{"", "/emojis", []string{"User-Agent: GitHub CLI 2.90.0 Agent/claude-code"}, "ua:claude-code|emojis|normal|global|"},
		{"", "/emojis", []string{"User-Agent: GitHub CLI 2.90.0 Agent/"}, "ua:GitHub|emojis|normal|global|"},
		{"ci:x", "/emojis", []string{"User-Agent: GitHub CLI 2.90.0 Agent/codex"}, "ci|emojis|normal|global|"},
		{"cron:x", "/emojis", nil, "cron|emojis|background|global|"},
		{"cron~~high:x", "/emojis", nil, "cron|emojis|normal|global|"},
		{"\x1b[2J:x", "/emojis", nil, `\x1b[2J|emojis|normal|global|`},
	} {
		in := g.intent(g.via(g.clientFor(c.userinfo, false), apiURL+c.path, c.headers...))
		want(t, c.userinfo+c.path, strings.Join([]string{in.Agent, in.Workload, in.Urgency.String(), in.Scope, in.Run}, "|"), c.want)
		want(t, "query in the path", strings.Contains(in.Path, "?"), false)
	}
}

func TestCostAndPatience(t *testing.T) {
	g := start(t, setup{})
	raised := g.get("/emojis", "X-Ratelord-Cost: 7", "X-Ratelord-Max-Wait: 1.5")
	want(t, "reserved", g.intent(raised).Cost, 7)
	want(t, "charged", g.usage(raised).Cost, 1)
	want(t, "wait", g.intent(raised).MaxWait, 1500*time.Millisecond)
	lowered := g.intent(g.get("/emojis", "X-Ratelord-Cost: 0"))
	want(t, "below the estimate", lowered.Cost, 1)
	want(t, "default wait", fmt.Sprint(lowered.MaxWait, lowered.DefaultWait), fmt.Sprint(provider.AnyTime, true))
	want(t, "an unknown client's write", g.intent(g.post("/repos/o/r/labels", "{}")).MaxWait, 5*time.Second)
	patient := g.clientFor("ci~~~~3720:x", false)
	named := g.intent(g.via(patient, apiURL+"/emojis"))
	want(t, "in the login", fmt.Sprint(named.MaxWait, named.DefaultWait), fmt.Sprint(62*time.Minute, false))
	want(t, "the header outranks it", g.intent(g.via(patient, apiURL+"/emojis", noWait)).MaxWait, 0)
	want(t, "absurd wait", g.intent(g.get("/emojis", "X-Ratelord-Max-Wait: 1e300")).MaxWait, 24*time.Hour)
}

func TestMalformedAttributionIsNamed(t *testing.T) {
	g := start(t, setup{})
	for _, header := range []string{
		"Urgency: soonish", "Urgency: " + ada, "Agent: Sentinel:external", "Agent: ", "Agent: " + strings.Repeat("a", govern.MaxNameBytes+1),
		"Cost: -1", "Cost: NaN", "Cost: 1e99", "Max-Wait: 5s", "Max-Wait: -1", "Max-Wait: Inf", "Scope: acme", "Scope: repo:a", "Scope: org:",
		"Intent: nonsense", "Decision: approve", "Agnet: a",
	} {
		name, _, _ := strings.Cut(header, ":")
		r := g.get("/repos/o/r", relay.OwnHeaderPrefix+header)
		wantStatus(t, r, http.StatusBadRequest, relay.OwnHeaderPrefix+name)
		want(t, "token in the answer", strings.Contains(r.body, ada), false)
	}
	wantStatus(t, g.get("/repos/o/r", "X-Ratelord-Urgncy: high"), http.StatusBadRequest, "did you mean X-Ratelord-Urgency")
	wantStatus(t, g.dial().ask("GET /repos/o/r", g.addr, "X-Ratelord-Agent: a", "X-Ratelord-Agent: b"), http.StatusBadRequest, "twice")
	wantStatus(t, g.dial().ask("GET /repos/o/r", g.addr, "Authorization: token a", "Authorization: token b"), http.StatusBadRequest, "Authorization")
	for userinfo, words := range map[string]string{"a~w~soon:x": "urgency", "sentinel:ratelord:x": "sentinel:", "a~b~low~d~1~2~g:x": "parts", "a~b~low~d~1~f:x": "max-usd", "a~~~~10m:x": "max-wait"} {
		wantStatus(t, g.via(g.clientFor(userinfo, false), apiURL+"/repos/o/r"), http.StatusBadRequest, words)
	}
	want(t, "requests", g.sent("/"), 0)
}

func TestSecretsStayOutOfIntents(t *testing.T) {
	g := start(t, setup{})
	const shapeless = "0123456789ABCDEF0123456789abcdef01234567"
	for _, secret := range []string{shapeless, standin.Token("bob", 1)} {
		in := g.intent(g.via(g.clientFor("~"+secret+"~~"+secret+":x", false), apiURL+"/repos/o/"+secret, "Authorization: Bearer "+secret, "User-Agent: "+secret))
		if all := strings.ToLower(in.Agent + in.Workload + in.Run + in.Path + in.Route + in.Scope + in.Identity); strings.Contains(all, strings.ToLower(secret[4:])) {
			t.Errorf("the intent holds the token: %+v", in)
		}
	}
}

func TestKeyIsEqualForRepeatsOnly(t *testing.T) {
	g := start(t, setup{})
	keys := map[uint64]bool{}
	for range 2 {
		for _, r := range []reply{g.get("/x"), g.get("/x?a"), g.post("/x", ""), g.post("/x", "b"), g.get("/x", "Authorization:")} {
			keys[g.intent(r).Key] = true
		}
	}
	want(t, "distinct keys", len(keys), 5)
	other := start(t, setup{})
	want(t, "the key in another process's place", keys[other.intent(other.get("/x", "Authorization:")).Key], true)
}
