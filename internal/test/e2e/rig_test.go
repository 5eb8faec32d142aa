//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ratelord/ratelord/client"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const (
	// unpaced leaves only the primary limits, for tests that send more than GitHub's pace allows.
	unpaced   = "secondary: {enabled: false}\n" + testenv.NoRules
	impatient = "X-Ratelord-Max-Wait: 0"
	// briefly outlasts a wait for answers in flight, but no back-off or reset.
	briefly = "X-Ratelord-Max-Wait: 5"
	// anyPath has no ETag, so each request for it is charged.
	anyPath = "/repos/acme/app"
)

// A rig is a daemon with the checks that tests of its behaviour share. A check that fails ends the test.
type rig struct {
	*testenv.Daemon
	t *testing.T
}

// startRig makes the test parallel and starts a daemon. Empty policies mean the default file.
func startRig(t *testing.T, github standin.Options, policies string, flags ...string) rig {
	t.Helper()
	t.Parallel()
	return rig{testenv.Start(t, testenv.Options{GitHub: testenv.StartGitHub(t, github), Policies: policies, Flags: flags}), t}
}

func coreQuota(limit int, window time.Duration) standin.Options {
	return standin.Options{Quotas: map[string]standin.Quota{"core": {Limit: limit, Window: window}}}
}

func freePort(t *testing.T) string {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
}

func fromAgent(name string) string { return "X-Ratelord-Agent: " + name }
func bearing(token string) string  { return "Authorization: Bearer " + token }

func (r rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// equal compares as text, so that 3 is 3.0.
func (r rig) equal(what string, got, want any) {
	r.t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func (r rig) mentions(text string, parts ...string) {
	r.t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			r.t.Fatalf("no %q in: %.2000s", part, text)
		}
	}
}

func (r rig) answered(reply testenv.Reply, status int, parts ...string) testenv.Reply {
	r.t.Helper()
	if reply.Status != status {
		r.t.Fatalf("want %d, got %v", status, reply)
	}
	r.mentions(reply.Body, parts...)
	return reply
}

func (r rig) passes(target string, headers ...string) testenv.Reply {
	r.t.Helper()
	return r.answered(r.Get(target, headers...), http.StatusOK)
}

func (r rig) refused(reply testenv.Reply, reason string) testenv.Reply {
	r.t.Helper()
	if !reply.Denied() || reply.Header.Get("X-Ratelord-Reason") != reason {
		r.t.Fatalf("want a refusal for %s, got %v", reason, reply)
	}
	return reply
}

// drain asks until the proxy refuses, and returns how many requests passed.
func (r rig) drain(target string, headers ...string) int {
	r.t.Helper()
	for passed := 0; ; passed++ {
		reply := r.Get(target, append(headers, impatient)...)
		if reply.Denied() {
			return passed
		}
		r.answered(reply, http.StatusOK)
	}
}

// later sends a GET in the background, and returns a function that waits for the reply.
func (r rig) later(target string, headers ...string) func() testenv.Reply {
	reply := make(chan testenv.Reply, 1)
	go func() { reply <- r.Get(target, headers...) }()
	return func() testenv.Reply { return <-reply }
}

// concurrently runs work for each number below n, on a few goroutines.
func concurrently(n int, work func(i int)) {
	const workers = 8
	var all sync.WaitGroup
	for first := range workers {
		all.Go(func() {
			for i := first; i < n; i += workers {
				work(i)
			}
		})
	}
	all.Wait()
}

// stall makes the stand-in keep its answers for a path until release is called.
func (r rig) stall(path string) (release func()) {
	released := make(chan struct{})
	r.GitHub.Handle(func(_ http.ResponseWriter, req *http.Request) bool {
		if req.URL.Path == path {
			select {
			case <-released:
			case <-req.Context().Done():
			}
		}
		return false
	})
	return func() { close(released) }
}

func (r rig) until(what string, ok func() bool) {
	r.t.Helper()
	testenv.Eventually(r.t, what, ok)
}

func (r rig) sent(prefix string) int { return len(r.GitHub.RequestsTo(prefix)) }

func (r rig) stopCleanly() {
	r.t.Helper()
	r.Signal(syscall.SIGTERM)
	r.equal("exit code", r.Wait(), 0)
}

// pools lists a resource's pools, other than that of anonymous callers.
func (r rig) pools(resource string) (pools []api.Pool) {
	r.t.Helper()
	for _, p := range r.Status().Pools {
		if p.Resource == resource && !strings.Contains(p.Owner, standin.Anonymous) {
			pools = append(pools, p)
		}
	}
	return pools
}

func (r rig) pool(resource string) api.Pool {
	r.t.Helper()
	pools := r.pools(resource)
	if len(pools) != 1 {
		r.t.Fatalf("want one pool of %s, got %+v", resource, pools)
	}
	return pools[0]
}

// spent is the report's cost for an agent.
func (r rig) spent(agent, resource string) float64 {
	r.t.Helper()
	var spending report.Report
	r.must(r.Call(http.MethodGet, "/report?by=agent&since=2020-01-01T00:00:00Z", nil, &spending))
	for _, row := range spending.Rows {
		if row.Key == agent && row.Resource == resource {
			return row.Cost
		}
	}
	return 0
}

func (r rig) awaitSpent(agent, resource string, cost float64) {
	r.t.Helper()
	r.until(fmt.Sprint("the report to show ", cost, " of ", resource, " for ", agent), func() bool { return r.spent(agent, resource) == cost })
}

func (r rig) gauge(name string) float64 {
	r.t.Helper()
	found := regexp.MustCompile(`(?m)^` + name + ` (.*)$`).FindStringSubmatch(r.Read("/metrics").Body)
	if found == nil {
		r.t.Fatalf("no metric %s", name)
	}
	value, err := strconv.ParseFloat(found[1], 64)
	r.must(err)
	return value
}

// settles waits until no pool has anything in flight, reserved or held.
func (r rig) settles() {
	r.t.Helper()
	r.until("nothing to be in flight, reserved or held", func() bool {
		for _, p := range r.Status().Pools {
			if p.InFlight != 0 || p.Reserved != 0 || p.Held != 0 {
				return false
			}
		}
		return true
	})
}

func (r rig) register(name, token string, agents ...string) {
	r.t.Helper()
	r.must(r.Call(http.MethodPost, "/identities", api.IdentityRequest{Name: name, Type: "github_pat", Token: token, Agents: agents}, nil))
}

// withBot registers the usual token as the identity that plan names.
func (r rig) withBot() rig {
	r.t.Helper()
	r.register("bot", testenv.Token)
	return r
}

func plan(agent string, cost float64) api.IntentRequest {
	return api.IntentRequest{Agent: agent, Identity: "bot", Workload: "scan", Scope: "repo:acme/app", Urgency: "normal", ExpectedCost: &cost}
}

func (r rig) ask(in api.IntentRequest) (verdict api.IntentVerdict) {
	r.t.Helper()
	r.must(r.Call(http.MethodPost, "/intent", in, &verdict))
	return verdict
}

func (r rig) declare(in api.IntentRequest, decision string) api.IntentVerdict {
	r.t.Helper()
	verdict := r.ask(in)
	if verdict.Decision != decision {
		r.t.Fatalf("want %s, got %s", decision, asJSON(verdict))
	}
	return verdict
}

func (r rig) settle(id string, cost float64) error {
	return r.Call(http.MethodPost, "/usage", api.UsageRequest{IntentID: id, Cost: &cost}, nil)
}

func (r rig) sdk(o client.Options) *client.Client {
	r.t.Helper()
	o.Admin, o.Logger = r.Admin, slog.New(slog.DiscardHandler)
	if o.Timeout == 0 {
		o.Timeout = time.Minute // for loaded machines
	}
	c, err := client.New(o)
	r.must(err)
	return c
}

func asJSON(v any) string {
	text, _ := json.Marshal(v) // plain values
	return string(text)
}

// route returns the body of a GET on the socket.
func (r rig) route(route string) string {
	r.t.Helper()
	body, err := adminclient.New(r.DataDir).Open(r.t.Context(), http.MethodGet, route, nil)
	r.must(err)
	defer body.Close()
	text, err := io.ReadAll(body)
	r.must(err)
	return string(text)
}
