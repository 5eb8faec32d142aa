//go:build unix

package e2e

import (
	"bufio"
	"fmt"
	"maps"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const exampleAPI = "https://api.example.com"

// startAPI has a handler answer for api.example.com and gitlab.com, behind GitHub's stand-in.
func startAPI(t *testing.T, api http.Handler, policies string, flags ...string) rig {
	t.Helper()
	hosts := []string{"api.example.com", "gitlab.com"}
	front := testenv.StartGitHub(t, standin.Options{NoLimits: true, Hosts: hosts})
	front.Handle(func(w http.ResponseWriter, r *http.Request) bool {
		if !slices.Contains(hosts, r.Host) {
			return false
		}
		maps.DeleteFunc(w.Header(), func(string, []string) bool { return true })
		api.ServeHTTP(w, r)
		return true
	})
	return rig{testenv.Start(t, testenv.Options{GitHub: front, Policies: policies, Flags: flags}), t}
}

// A windowedAPI allows so many calls in windows that align to the epoch, and shows that as GitLab does.
type windowedAPI struct {
	limit, seconds int64

	mu                    sync.Mutex
	window, used, refused int64
}

func (a *windowedAPI) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now().Unix()
	if now/a.seconds != a.window {
		a.window, a.used = now/a.seconds, 0
	}
	a.used++
	reset := (a.window + 1) * a.seconds
	for name, value := range map[string]int64{
		"Limit": a.limit * 60 / a.seconds, "Observed": a.used, "Remaining": max(0, a.limit-a.used), "Reset": reset,
	} {
		w.Header().Set("RateLimit-"+name, fmt.Sprint(value))
	}
	if a.used > a.limit {
		a.refused++
		w.Header().Set("Retry-After", fmt.Sprint(reset-now))
		http.Error(w, "Retry later", http.StatusTooManyRequests)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"id":1,"name":"app","username":"ada","path":%q}`, r.URL.Path)
}

func TestGitLabsOwnClientIsGovernedUnderItsUser(t *testing.T) {
	program := buildModule(t, "testdata/gitlab")
	if !isolated(t) {
		return
	}
	gitLab := &windowedAPI{limit: 10, seconds: 3}
	r := startAPI(t, gitLab, "", "--host", "gitlab.com")
	concurrently(3, func(i int) {
		cmd := r.Command(testenv.Binary(t), "run", "--agent", "sync", "--", program, "10")
		cmd.Env = append(cmd.Env, fmt.Sprint("GITLAB_TOKEN=glpat-0123456789abcdefghi", i))
		if result := r.Exec(cmd); result.Code != 0 || strings.Count(result.Stdout, "app") != 10 {
			t.Error(result)
		}
	})
	r.Event("intent_decided", "owner", "gitlab:user:ada@gitlab.com", "scope_id", "repo:acme/app", "route", "/api/v4/projects/{id}")
	r.equal("owners of three tokens", len(r.Status().Pools), 1)
	if strings.Contains(r.route("/events?limit=10000"), "glpat-") {
		t.Error("a token was recorded")
	}
}

func TestAGenericHostHasBudgetsAndReportsAndKeepsSecrets(t *testing.T) {
	t.Parallel()
	const key, hook = "X-Api-Key: k-5f0c2a9177b04c1d", "T0aZ9xQ2mK7pL4vB8nR1"
	r := startAPI(t, &windowedAPI{limit: 1000, seconds: 3600},
		"extends: default\nbudgets: [{agent: capped, pool: requests, cap: 3, per: 24h}]\n", "--host", "api.example.com=generic")
	for range 2 {
		r.passes(exampleAPI+"/v1/hooks/"+hook+"?signature="+hook, "Authorization:", key, fromAgent("poster"))
	}
	r.equal("calls upstream, with no cache", r.sent("/v1/hooks"), 2)
	for i := range 3 {
		r.passes(fmt.Sprint(exampleAPI, "/v1/things/", i), "Authorization:", key, fromAgent("capped"))
	}
	r.answered(r.Get(exampleAPI+"/v1/things/4", "Authorization:", key, fromAgent("capped")), http.StatusTooManyRequests, "budget")
	r.awaitSpent("capped", "requests", 3)
	r.MustRun("pause", "poster")
	r.answered(r.Get(exampleAPI+"/v1/things", key, fromAgent("poster")), http.StatusTooManyRequests, "paused")

	seen := r.route("/events?limit=10000") + r.Read("/metrics").Body + r.Log() + r.MustRun("status") +
		r.MustRun("report", "--by", "route") + r.MustRun("replay", "--policies", "default")
	r.mentions(seen, "/v1/things/{id}", "/v1/hooks/{id}")
	for _, unwanted := range []string{hook, "5f0c2a9177b04c1d", "GraphQL", "ETag"} {
		if strings.Contains(seen, unwanted) {
			t.Errorf("%s is shown", unwanted)
		}
	}
	r.mentions(r.MustRun("hosts", "--json"), "keys come in", "1000 in a window")
}

func TestAHostIsAddedAndRemovedWhileTheDaemonRuns(t *testing.T) {
	t.Parallel()
	r := startAPI(t, &windowedAPI{limit: 1000, seconds: 3600}, "")
	withOldCA, fingerprint := r.ClientAs(nil), r.MustRun("ca", "fingerprint")
	caHosts := func() []string {
		hosts, err := certs.Hosts(r.DataDir)
		r.must(err)
		return hosts
	}
	r.mentions(r.MustRun("hosts", "add", "api.example.com=generic"), "api.example.com is now governed as generic")
	r.equal("the CA's hosts", caHosts(), "[api.github.com api.example.com]")
	r.equal("the fingerprint", r.MustRun("ca", "fingerprint"), fingerprint)
	r.answered(testenv.Send(t.Context(), withOldCA, http.MethodGet, anyPath, ""), http.StatusOK)
	r.Event("operator_action", "to", "hosts_add")
	wantOutput(t, r.Run("hosts", "add", "api.example.com=openai"), 1, "remove it first")
	wantOutput(t, r.Run("hosts", "add", "https://x/y"), 1, "no scheme or path")

	r.Restart()
	r.equal("the verdict", r.passes(exampleAPI+"/v1/things").Header.Get("X-Ratelord-Decision"), "approve")
	r.MustRun("hosts", "remove", "api.example.com")
	r.equal("the CA's hosts", caHosts(), "[api.github.com]")
	wantOutput(t, r.Run("hosts", "remove", "api.github.com"), 1, "no host would be left")
	r.Restart()
	r.equal("hosts", r.Status().Hosts, "[api.github.com]")
}

func TestTheHostsOfServeAreRememberedAndWidenTheCA(t *testing.T) {
	t.Parallel()
	r := startAPI(t, &windowedAPI{limit: 1000, seconds: 3600}, "")
	r.stopCleanly()
	cmd := r.Command(testenv.Binary(t), "serve", "--host", "api.github.com", "--host", "gitlab.com")
	r.must(cmd.Start())
	r.until("the daemon to answer", func() bool { return r.Run("hosts").Code == 0 })
	r.must(cmd.Process.Kill())
	_ = cmd.Wait()
	r.Restart()
	r.equal("hosts", r.Status().Hosts, "[api.github.com gitlab.com]")
}

// A program reads the CA once. Were its calls to a new host intercepted, each would fail.
func TestARunningCommandOutlastsTheAddingOfAHost(t *testing.T) {
	if !isolated(t, debianPython) {
		return
	}
	const script = `import ssl, sys, urllib.request
roots = ssl.create_default_context()
while True:
    print(urllib.request.urlopen("https://api.example.com/v1/things", context=roots).headers["X-Ratelord-Decision"], flush=True)
    if not sys.stdin.readline():
        break`
	r := startAPI(t, &windowedAPI{limit: 1000, seconds: 3600}, "")
	run := func() (ask func() string) {
		cmd := r.Command(testenv.Binary(t), "run", "--", debianPython, "-c", script)
		cmd.Env, cmd.Stderr = append(cmd.Env, "SSL_CERT_FILE="+r.Path("upstream.pem")), os.Stderr
		in, err := cmd.StdinPipe()
		r.must(err)
		out, err := cmd.StdoutPipe()
		r.must(err)
		r.must(cmd.Start())
		t.Cleanup(func() { _, _ = in.Close(), cmd.Wait() })
		lines := bufio.NewScanner(out)
		lines.Scan()
		return func() string {
			fmt.Fprintln(in)
			lines.Scan()
			return lines.Text()
		}
	}
	earlier := run()
	r.MustRun("hosts", "add", "api.example.com=generic")
	r.equal("the verdict for a command that was running", earlier(), "None")
	r.equal("the verdict for a new one", run()(), "approve")
}
