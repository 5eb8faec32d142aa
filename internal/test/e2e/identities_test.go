//go:build unix

package e2e

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const switchWhenLow = `
identities:
  - {match: bot, fallbacks: [twin, spare]}
policies:
  - {id: p, scope: global, rules: [{name: fall-back, condition: "pool.remaining < 30", action: switch}]}
`

// runLow leaves the usual owner's pools so low that the rule asks for a switch, yet able to pay.
func (r rig) runLow() {
	for _, resource := range []string{"core", "graphql"} {
		r.GitHub.Spend(testenv.Owner, resource, r.GitHub.Remaining(testenv.Owner, resource)-29)
	}
}

func (r rig) lastPayer(path string) string {
	requests := r.GitHub.RequestsTo(path)
	return requests[len(requests)-1].Owner
}

func TestASwitchIsMadeOnlyWhereItIsSafe(t *testing.T) {
	r := startRig(t, standin.Options{}, switchWhenLow)
	r.runLow()
	r.withBot().register("twin", standin.Token(testenv.Owner, 2))
	r.register("spare", standin.Token("grace", 1), "reader-*")
	reader := fromAgent("reader-1")

	r.GitHub.Put("/private", standin.Page{Body: `"for grace alone"`})
	reply := r.passes("/private", reader)
	r.equal("payer", r.lastPayer("/private"), "grace")
	r.Event("intent_decided", "intent_id", reply.Header.Get("X-Ratelord-Intent"), "identity_id", "spare", "switched_from", "bot", "reason", "identity_switched")
	r.Post("/graphql", `{"query": "{repository(owner: \"acme\", name: \"app\") {id}}"}`, reader)
	r.equal("payer of a query", r.lastPayer("/graphql"), "grace")

	r.GitHub.Put("/private", standin.Page{Body: `"for anyone"`})
	for _, c := range []struct {
		why, method, path, body string
		headers                 []string
	}{
		{"an agent that the fallback does not allow", "GET", "/private", "", []string{fromAgent("other"), "Cache-Control: max-stale"}},
		{"another token of the same user", "GET", "/private", "", []string{reader, bearing(standin.Token(testenv.Owner, 3)), "Cache-Control: max-stale"}},
		{"an identity without fallbacks", "GET", "/private", "", []string{reader, bearing(standin.Token(testenv.Owner, 2))}},
		{"a write", "POST", anyPath + "/issues", "{}", []string{reader}},
		{"/user", "GET", "/user", "", []string{reader}},
		{"viewer", "POST", "/graphql", `{"query": "{viewer {login}}"}`, []string{reader}},
		{"a mutation", "POST", "/graphql", `{"query": "mutation {addStar(input: {}) {clientMutationId}}"}`, []string{reader}},
	} {
		reply := testenv.Send(t.Context(), r.Client, c.method, c.path, c.body, c.headers...)
		if reply.Status/100 != 2 || r.lastPayer(c.path) != testenv.Owner || strings.Contains(reply.Body, "grace") {
			t.Errorf("%s: paid by %s: %v", c.why, r.lastPayer(c.path), reply)
		}
	}

	verdict := r.declare(plan("reader-1", 50), "approve_with_modifications")
	r.equal("identity_switch", verdict.Modifications.IdentitySwitch, "spare")
	r.equal("reserved on the fallback", r.Event("intent_decided", "intent_id", verdict.IntentID)["identity_id"], "spare")
	r.must(r.settle(verdict.IntentID, 0))
	r.declare(plan("other", 50), "deny")

	r.refuseOnce("/blocked", http.StatusForbidden, secondaryRefusal, "Retry-After: 60")
	r.Get("/blocked", fromAgent("other"), briefly)
	r.refused(r.Get(anyPath, reader, impatient), "secondary_limit")
	r.equal("identity_switch during a block", r.ask(plan("reader-1", 1)).Modifications.IdentitySwitch, "")
}

const secondaryRefusal = `{"message": "You have exceeded a secondary rate limit. Please wait a few minutes before you try again."}`

// refuseOnce has the stand-in give this answer for a path.
func (r rig) refuseOnce(path string, status int, body string, headers ...string) {
	r.GitHub.Handle(func(w http.ResponseWriter, req *http.Request) bool {
		if req.URL.Path != path {
			return false
		}
		r.GitHub.Handle(nil)
		for _, header := range headers {
			name, value, _ := strings.Cut(header, ": ")
			w.Header().Set(name, value)
		}
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
		return true
	})
}

func TestNoSwitchIsMadeByDefault(t *testing.T) {
	r := startRig(t, coreQuota(5, 0), "").withBot()
	r.register("spare", standin.Token("grace", 1))
	r.equal("requests that passed", r.drain(anyPath, "X-Ratelord-Urgency: high"), 4)
	r.equal("the spare's spending, which is its own lookup", r.GitHub.Charged("grace", "core"), 1)
}

func TestAnIdentityLimitedToCertainAgents(t *testing.T) {
	r := startRig(t, standin.Options{}, "")
	r.register("bot", testenv.Token, "release-*")
	for _, form := range []string{bearing(testenv.Token), "Authorization: token " + testenv.Token} {
		r.mentions(r.refused(r.Get(anyPath, form, fromAgent("crawler")), "policy_violation").Body, "denied by policy")
	}
	r.equal("requests upstream", r.sent(anyPath), 0)
	r.equal("retry_at", r.declare(plan("crawler", 1), "deny").RetryAt, nil)
	r.passes(anyPath, fromAgent("release-1"))
	r.declare(plan("release-1", 1), "approve")
}

func TestAnAppMintsItsOwnTokens(t *testing.T) {
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	if err != nil {
		t.Fatal(err)
	}
	keyPEM := string(pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(key)}))
	r := startRig(t, standin.Options{AppKey: &key.PublicKey}, switchWhenLow)
	r.runLow()
	r.withBot().MustRun("identity", "add", "spare", "--app-id", "7", "--installation-id", "42", "--private-key-file", r.Write("app.pem", keyPEM))
	r.Restart()
	r.until("a read paid for by the installation", func() bool {
		r.Get(anyPath, impatient)
		return r.lastPayer(anyPath) == "installation:42"
	})
	r.equal("tokens minted, one for each start", r.sent("/app/installations/42/access_tokens"), 2)
	requests := r.GitHub.RequestsTo(anyPath)
	r.keepsSecret(strings.Split(keyPEM, "\n")[3], strings.TrimPrefix(requests[len(requests)-1].Header.Get("Authorization"), "Bearer "))
}

func TestRotatingAnInstallationsTokenKeepsItsPool(t *testing.T) {
	r := startRig(t, coreQuota(100, 0), "budgets: [{agent: ci, cap: 10}]\n"+testenv.NoRules)
	mint := func() string {
		var minted struct{ Token string }
		reply := r.answered(r.Post("/app/installations/42/access_tokens", "", bearing("eyJhbGciOiJSUzI1NiJ9.eyJpc3MiOiI3In0.c2ln")), http.StatusCreated)
		r.must(json.Unmarshal([]byte(reply.Body), &minted))
		return bearing(minted.Token)
	}
	first := mint()
	for range 6 {
		r.passes(anyPath, first, fromAgent("ci"))
	}
	r.equal("what the cap leaves the second token", r.drain(anyPath, mint(), fromAgent("ci")), 4)
	var remaining []float64
	for _, p := range r.pools("core") {
		if p.Limit > 0 {
			remaining = append(remaining, p.Remaining)
		}
	}
	r.equal("remaining in each pool", remaining, []int{90})
}
