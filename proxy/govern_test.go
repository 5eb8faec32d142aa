package proxy

import (
	"encoding/json"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const query = `{"query":"query Q { repository(owner: \"o\", name: \"r\") { id } }"}`

const jwt = "Authorization: Bearer eyJhbGciOiJSUzI1NiJ9.eyJpc3MiOiIxIn0.c2ln"

func TestHeldAnswerSaysWhy(t *testing.T) {
	g := start(t, setup{rules: rule("global", "true", "shape, params: {wait_seconds: 0.1}")})
	r := g.get("/repos/o/r")
	wantStatus(t, r, http.StatusOK)
	want(t, "labels", r.header.Get("X-Ratelord-Decision")+" "+r.header.Get("X-Ratelord-Rule"), event.Modified+" p/r")
	want(t, "has a reason", r.header.Get("X-Ratelord-Reason") != "", true)
	want(t, "waited", must(strconv.ParseFloat(r.header.Get("X-Ratelord-Wait"), 64)) >= 0.09, true)
}

func TestEmptyPoolRefusesAllButRateLimit(t *testing.T) {
	g := start(t, setup{})
	g.github.Spend("ada", "core", 4990)
	var r reply
	for range 11 {
		r = g.get("/repos/o/r")
	}
	wantStatus(t, r, http.StatusForbidden, "API rate limit exceeded. ratelord")
	want(t, "decision", r.header.Get("X-Ratelord-Decision"), event.Deny)
	want(t, "the same body again", g.get("/repos/o/r").body, r.body)
	wantStatus(t, g.get("/rate_limit", "X-Ratelord-Cost: 5"), http.StatusOK)
	want(t, "GitHub's refusals", g.github.Refusals(), 0)
}

func TestShadowSendsAndTells(t *testing.T) {
	g := start(t, setup{rules: denyAll, shadow: true})
	r := g.get("/repos/o/r")
	wantStatus(t, r, http.StatusOK)
	want(t, "labels", r.header.Get("X-Ratelord-Decision")+" "+r.header.Get("X-Ratelord-Shadow"), "approve deny")
}

func TestPauseIsInForceForTheNextRequest(t *testing.T) {
	g := start(t, setup{})
	refusal := zipped(`{"errors":[{"type":"RATE_LIMIT","message":"API rate limit already exceeded for user ID 1."}]}`)
	g.handle("/graphql", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		_, _ = io.WriteString(w, refusal)
	})
	r := g.post("/graphql", query, noWait)
	want(t, "the refusal as sent", r.body, refusal)
	want(t, "refusal", g.usage(r).Refusal, event.RefusedQuota)
	wantStatus(t, g.post("/graphql", query, noWait, "Cache-Control: max-stale"), http.StatusForbidden)
	want(t, "requests", g.sent("/graphql"), 1)
}

func TestBadTokensLimitsAreIgnored(t *testing.T) {
	g := start(t, setup{})
	wantStatus(t, g.get("/repos/o/r"), http.StatusOK)
	g.github.Revoke(ada)
	r := g.get("/repos/o/r")
	wantStatus(t, r, http.StatusUnauthorized)
	want(t, "limits", len(g.record(event.UsageObserved, r).Limits), 0)
}

func TestResourceIsLearnt(t *testing.T) {
	g := start(t, setup{})
	g.handle("/repos/", func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("X-RateLimit-Resource", "novel") })
	want(t, "at first", g.intent(g.get("/repos/o/r/novelties")).Resource, "core")
	want(t, "then", g.intent(g.get("/repos/o/r/novelties")).Resource, "novel")
}

// mint gets an installation's token through the proxy and returns it as a header.
func (g *rig) mint(installation string) string {
	g.t.Helper()
	r := g.post("/app/installations/"+installation+"/access_tokens", "", jwt)
	wantStatus(g.t, r, http.StatusCreated)
	var minted struct{ Token string }
	want(g.t, "decoding", json.Unmarshal([]byte(r.body), &minted), nil)
	return "Authorization: token " + minted.Token
}

func TestMintedTokensShareTheirInstallationsPool(t *testing.T) {
	g := start(t, setup{})
	owner := func(installation string) string { return g.intent(g.get("/repos/o/r", g.mint(installation))).Owner }
	want(t, "the same installation", owner("7"), owner("7"))
	want(t, "another", owner("7") == owner("8"), false)
}

func (g *rig) declare(agent string, like *event.Intent) string {
	g.t.Helper()
	in := &event.Intent{Agent: agent, Workload: "scan", Urgency: event.High, Identity: like.Identity, Owner: like.Owner, Scope: event.GlobalScope,
		Resource: "core", Cost: 10, Declared: true, Draws: map[string]float64{"core": 1}, Lifetime: time.Minute}
	want(g.t, "declaring", must(g.governor.Declare(g.t.Context(), in, true)).Decision, event.Approve)
	return in.ID
}

func TestRequestsDrawOnAReservation(t *testing.T) {
	g := start(t, setup{})
	id := g.declare("planner", g.intent(g.get("/repos/o/r")))
	describe := func(r reply) string {
		in := g.intent(r)
		return strings.Join([]string{in.Agent, in.Workload, in.Urgency.String(), in.Reservation}, " ")
	}
	want(t, "by header", describe(g.get("/repos/o/r/issues", "X-Ratelord-Intent: "+id)), "planner scan high "+id)
	want(t, "by run", describe(g.via(g.clientFor("~mine~~"+id+":x", false), apiURL+"/repos/o/r/issues")), "planner mine high "+id)
	must(g.governor.CloseReservation(id, 2))
	want(t, "once ended", describe(g.get("/repos/o/r/issues", "X-Ratelord-Intent: "+id)), "ua:tester issues normal ")
}

func TestPasswordCannotDrawOnAnothersReservation(t *testing.T) {
	g := start(t, setup{proxy: withPasswords})
	ci := g.clientFor("ci:s3cret", false)
	like := g.intent(g.via(ci, apiURL+"/repos/o/r"))
	wantStatus(t, g.via(ci, apiURL+"/repos/o/r", "X-Ratelord-Intent: "+g.declare("release", like)), http.StatusForbidden, "another agent")
	want(t, "its own, still capped", g.intent(g.via(ci, apiURL+"/repos/o/r", "X-Ratelord-Intent: "+g.declare("ci", like))).Urgency, event.Normal)
}

func (g *rig) register(name, token string, agents ...string) {
	must(g.directory.Add(g.t.Context(), api.IdentityRequest{Name: name, Type: "github_pat", Token: token, Agents: agents}))
}

func TestIdentityLimitedToOtherAgents(t *testing.T) {
	g := start(t, setup{})
	g.register("deploy", ada, "release")
	r := g.get("/repos/o/r", "X-Ratelord-Agent: crawler")
	wantStatus(t, r, http.StatusForbidden, "ratelord: denied by policy", "deploy")
	want(t, "recorded", g.record(event.IntentDecided, r).Verdict.Retry, event.RetryNever)
	want(t, "requests", g.sent("/repos/"), 0)
	wantStatus(t, g.get("/repos/o/r", "X-Ratelord-Agent: release"), http.StatusOK)
}

func TestSwitchSwapsTheCredentialForReadsOnly(t *testing.T) {
	g := start(t, setup{rules: "identities: [{match: main, fallbacks: [spare]}]\n" + rule("global", "agent.id == 'mover'", "switch")})
	g.register("main", ada)
	g.register("spare", standin.Token("bob", 1))
	g.github.Put("/repos/o/r", standin.Page{Body: "{}"})
	const mover = "X-Ratelord-Agent: mover"

	r := g.get("/repos/o/r", mover)
	want(t, "labels", r.header.Get("X-Ratelord-Identity")+r.cache(), "spare")
	want(t, "sent as", g.github.RequestsTo("/repos/o/r")[0].Owner, "bob")
	want(t, "recorded", g.intent(r).SwitchedFrom+" "+g.intent(r).Identity, "main spare")
	want(t, "entries", g.proxy.Stats().CacheEntries, 0)
	for _, r := range []reply{g.get("/user", mover), g.post("/repos/o/r/labels", "{}", mover), g.get("/rate_limit", mover)} {
		want(t, g.intent(r).Path, g.intent(r).Identity, "main")
	}

	release := g.stall("/repos/o/slow")
	moved := later(func() reply { return g.get("/repos/o/slow", mover) })
	g.awaitSent(1, "/repos/o/slow")
	stayed := later(func() reply { return g.get("/repos/o/slow") })
	g.awaitSent(2, "/repos/o/slow")
	release()
	want(t, "no shared flight", (<-moved).cache()+(<-stayed).cache(), event.CacheMiss)
}
