//go:build unix

package e2e

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const cheapQuery = `{"query": "{viewer {login}}"}`

func (r rig) retryAfter(reply testenv.Reply, least, most int) {
	r.t.Helper()
	if seconds, _ := strconv.Atoi(reply.Header.Get("Retry-After")); seconds < least || seconds > most {
		r.t.Fatalf("want a Retry-After from %d to %d, got %v", least, most, reply)
	}
}

func TestTheReportShowsWhoSpentTheGraphQLPoints(t *testing.T) {
	const dearQuery = `{"query": "{viewer {repositories(first: 100) {nodes {issues(first: 4) {nodes {labels(first: 5) {nodes {name}}}}}}}}"}`
	r := startRig(t, standin.Options{Price: func(body string) int { return 1 + 4*strings.Count(body, "labels") }}, testenv.NoRules)
	for range 90 {
		r.answered(r.Post("/graphql", dearQuery, fromAgent("a")), http.StatusOK)
	}
	for range 10 {
		r.answered(r.Post("/graphql", cheapQuery, fromAgent("b")), http.StatusOK)
	}
	r.awaitSpent("b", "graphql", 10)
	r.equal("a's points, and both agents' core", []float64{r.spent("a", "graphql"), r.spent("a", "core"), r.spent("b", "core")}, []int{450, 0, 0})
}

func TestTwoTokensOfOneUserShareAPoolAndItsReserve(t *testing.T) {
	r := startRig(t, coreQuota(100, 0), "budgets: [{agent: release, reserve: 6}]\n"+testenv.NoRules)
	second := bearing(standin.Token(testenv.Owner, 2))
	for r.GitHub.Remaining(testenv.Owner, "core") > 10 {
		r.passes(anyPath, fromAgent("a"))
	}
	r.equal("remaining", r.pool("core").Remaining, 10)
	r.equal("what the lookup and the reserve leave", r.drain(anyPath, second, fromAgent("b")), 3)
	r.equal("what the reserve holds", r.drain(anyPath, second, fromAgent("release")), 6)
	r.equal("remaining", r.pool("core").Remaining, 0)
	r.equal("refusals by GitHub", r.GitHub.Refusals(), 0)
}

func TestASecondaryRefusalPausesEveryoneOnThatOwner(t *testing.T) {
	r := startRig(t, standin.Options{}, "")
	r.refuseOnce("/blocked", http.StatusForbidden, secondaryRefusal, "Retry-After: 60")
	r.equal("the refusal", r.Get("/blocked", briefly).Body, secondaryRefusal)
	for _, restart := range []bool{false, true} {
		if restart {
			r.stopCleanly()
			r.Restart()
		}
		for _, reply := range []testenv.Reply{
			r.Get(anyPath, fromAgent("other"), briefly), r.Get(anyPath, "X-Ratelord-Urgency: high", briefly),
			r.Post("/graphql", cheapQuery, briefly), r.Post(anyPath+"/issues", "{}"),
		} {
			r.retryAfter(r.refused(reply, "secondary_limit"), 30, 62)
		}
	}
	r.equal("requests during the pause", r.sent(anyPath)+r.sent("/graphql"), 0)
	r.passes(anyPath, bearing(standin.Token("grace", 1)))
}

func TestAnEmptyPoolRefusesPromptlyAndAlwaysInTheSameWords(t *testing.T) {
	r := startRig(t, coreQuota(3, 50*time.Minute), "")
	r.drain(anyPath, "X-Ratelord-Urgency: high")
	before := r.sent(anyPath)
	first := r.Get(anyPath, "X-Ratelord-Max-Wait: 5")
	reset, err := strconv.ParseInt(first.Header.Get("X-RateLimit-Reset"), 10, 64)
	r.must(err)
	r.answered(first, http.StatusForbidden, "API rate limit exceeded. ratelord", "core", time.Unix(reset, 0).UTC().Format("15:"))
	r.Event("intent_decided", "intent_id", first.Header.Get("X-Ratelord-Intent"), "wait_seconds", 0)
	for range 50 {
		time.Sleep(25 * time.Millisecond) // past a second, where a countdown would show
		r.equal("the body", r.Get(anyPath, "X-Ratelord-Max-Wait: 5").Body, first.Body)
	}
	r.equal("requests upstream", r.sent(anyPath), before)
}

func TestAHeldWriteWhoseClientHasLeftIsNeverSent(t *testing.T) {
	r := startRig(t, standin.Options{}, `
policies:
  - {id: p, scope: global, rules: [{name: wait, condition: "request.is_write", action: shape, params: {wait_seconds: 300}}]}`)
	r.passes(anyPath)
	ctx, leave := context.WithCancel(t.Context())
	go testenv.Send(ctx, r.Client, http.MethodPost, "/abandoned", "{}", "X-Ratelord-Max-Wait: 600")
	r.until("the write to be held", func() bool { return r.pool("core").Held == 1 })
	leave()
	r.Event("intent_decided", "reason", "client_left")
	r.Write("policies.yaml", testenv.NoRules)
	r.must(r.Call(http.MethodPost, "/reload", nil, nil))
	r.answered(r.Post("/wanted", "{}"), http.StatusCreated)
	r.equal("abandoned writes sent", r.sent("/abandoned"), 0)
}

func TestCodeSearchHasAPoolOfItsOwn(t *testing.T) {
	r := startRig(t, standin.Options{}, testenv.NoRules)
	r.equal("code searches", r.drain("/search/code?q=x"), 10)
	r.passes("/search/issues?q=x", impatient)
	r.passes(anyPath, impatient)
	r.answered(r.Post("/graphql", cheapQuery, impatient), http.StatusOK)
	r.later("/search/code?q=x", "X-Ratelord-Max-Wait: 90")
	r.until("the next to be held", func() bool { return r.pool("code_search").Held == 1 })
	r.equal("refusals by GitHub", r.GitHub.Refusals(), 0)
}

func TestAGraphQLLimitErrorInA200PausesGraphQL(t *testing.T) {
	r := startRig(t, standin.Options{}, testenv.NoRules)
	for i, kind := range []string{"RATE_LIMIT", "RATE_LIMITED", "RATE_LIMIT", "RATE_LIMITED"} {
		token := bearing(standin.Token(fmt.Sprint("user", i), 1))
		body, encoding := fmt.Sprintf(`{"errors": [{"type": %q, "message": "No."}]}`, kind), []string{}
		if i >= 2 {
			var packed bytes.Buffer
			z := gzip.NewWriter(&packed)
			fmt.Fprint(z, body)
			r.must(z.Close())
			body, encoding = packed.String(), []string{"Content-Encoding: gzip"}
		}
		r.refuseOnce("/graphql", http.StatusOK, body, encoding...)
		reply := r.Post("/graphql", cheapQuery, token, "Accept-Encoding: gzip", briefly)
		r.equal("the answer", reply.Body, body)
		r.Event("usage_observed", "intent_id", reply.Header.Get("X-Ratelord-Intent"), "refusal", "quota")
		if next := r.Post("/graphql", cheapQuery, token, "Accept-Encoding: gzip", "Cache-Control: max-stale", briefly); !next.Denied() {
			t.Errorf("after %s %v: %v", kind, encoding, next)
		}
		r.passes(anyPath, token, impatient)
	}
	r.GitHub.Spend(testenv.Owner, "graphql", 4999)
	last := r.answered(r.Post("/graphql", cheapQuery), http.StatusOK, `"login":"ada"`)
	r.equal("remaining", last.Header.Get("X-RateLimit-Remaining"), 0)
}

func TestAnOrdinary403Or401PausesNothing(t *testing.T) {
	const forbidden = `{"message": "Resource not accessible by personal access token"}`
	r := startRig(t, standin.Options{}, "")
	r.refuseOnce("/forbidden", http.StatusForbidden, forbidden)
	r.equal("the answer", r.answered(r.Get("/forbidden"), http.StatusForbidden).Body, forbidden)
	r.answered(r.Get(anyPath, bearing(standin.Token(standin.BadOwner, 1))), http.StatusUnauthorized)
	r.equal("decision", r.passes(anyPath, impatient).Header.Get("X-Ratelord-Decision"), "approve")
	r.equal("status", r.Status().Status, api.OK)
}

func TestARefusalInTheSecondOfTheResetCostsOnlyAMoment(t *testing.T) {
	r := startRig(t, coreQuota(100, time.Second), testenv.NoRules)
	reset, err := strconv.ParseInt(r.passes(anyPath).Header.Get("X-RateLimit-Reset"), 10, 64)
	r.must(err)
	time.Sleep(time.Until(time.Unix(reset+1, 0)))
	r.refuseOnce("/late", http.StatusForbidden, `{"message": "API rate limit exceeded for user ID 1."}`,
		"X-RateLimit-Remaining: 0", "X-RateLimit-Used: 100", fmt.Sprint("X-RateLimit-Reset: ", reset))
	r.equal("further tries", r.passes("/late", briefly).Header.Get("X-Ratelord-Resent"), 1)
	r.passes(anyPath, briefly)
}

func TestTwoLiveWindowsForOneResource(t *testing.T) {
	github := coreQuota(20, 0)
	github.SplitCounters = true
	r := startRig(t, github, testenv.NoRules)
	r.GitHub.Set(func(o *standin.Options) { o.Skew = -20 * time.Minute })
	r.GitHub.Spend(testenv.Owner, "core", 9)
	r.GitHub.Set(func(o *standin.Options) { o.Skew = 0 })
	for range 4 {
		r.passes(anyPath, impatient)
		r.answered(r.Post(anyPath+"/labels", "{}", impatient), http.StatusCreated)
	}
	r.equal("reads that were left", r.drain(anyPath), 6)
	r.equal("refusals by GitHub", r.GitHub.Refusals(), 0)
}

func TestEnterpriseServerWithAndWithoutLimits(t *testing.T) {
	const server = "https://ghe.example.com/api"
	github := coreQuota(5, 0)
	github.Hosts, github.NoLimits = []string{"ghe.example.com"}, true
	r := startRig(t, github, "", "--host", "ghe.example.com")
	concurrently(40, func(i int) {
		if reply := r.Get(fmt.Sprint(server, "/v3/repos/acme/app", i)); reply.Status != http.StatusOK {
			t.Errorf("without limits: %v", reply)
		}
	})
	r.equal("unmetered", r.pool("core").Unmetered, true)
	r.equal("status", r.Status().Status, api.OK)

	r.GitHub.Set(func(o *standin.Options) { o.NoLimits = false })
	grace := bearing(standin.Token("grace", 1))
	r.equal("requests once limits are on", r.drain(server+"/v3/repos/Acme/App", grace, "X-Ratelord-Urgency: high"), 4)
	r.answered(r.Post(server+"/graphql", cheapQuery, grace), http.StatusOK)
	r.passes(server+"/v3/search/code?q=x", grace)
	r.Event("intent_decided", "resource", "graphql")
	r.Event("intent_decided", "resource", "code_search")
	r.Event("intent_decided", "scope_id", "repo:acme/app")
	r.equal("lookups of owners", r.sent("/api/v3/user"), 2)
	r.equal("refusals by GitHub", r.GitHub.Refusals(), 0)
}
