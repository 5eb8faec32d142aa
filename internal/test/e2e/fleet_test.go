//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// A redisServer is a real one, with nothing saved.
type redisServer struct {
	t       *testing.T
	port    string
	args    []string
	process *exec.Cmd
}

// startRedis replaces PORT in the arguments with a free port.
func startRedis(t *testing.T, args ...string) *redisServer {
	r := &redisServer{t: t, port: freePort(t)}
	if len(args) == 0 {
		args = []string{"--port", "PORT"}
	}
	for _, arg := range append(args, "--bind", "127.0.0.1", "--dir", t.TempDir()) {
		r.args = append(r.args, strings.ReplaceAll(arg, "PORT", r.port))
	}
	r.start()
	t.Cleanup(r.kill)
	return r
}

func (r *redisServer) addr() string { return "127.0.0.1:" + r.port }

func (r *redisServer) start() {
	r.process = exec.Command(testenv.Need(r.t, "redis-server"), r.args...)
	if err := r.process.Start(); err != nil {
		r.t.Fatal(err)
	}
	testenv.Eventually(r.t, "Redis to listen", func() bool {
		conn, err := net.Dial("tcp", r.addr())
		return err == nil && conn.Close() == nil
	})
}

func (r *redisServer) kill() {
	_ = r.process.Process.Kill() // it may have been killed already
	_ = r.process.Wait()
}

type fleet struct {
	t      *testing.T
	redis  *redisServer
	github *standin.Server
	nodes  []*testenv.Daemon
	paths  atomic.Int64
}

// startFleet starts three nodes, each of which has served one request.
func startFleet(t *testing.T, limit int, policies string) *fleet {
	t.Parallel()
	f := &fleet{t: t, redis: startRedis(t), github: testenv.StartGitHub(t, standin.Options{
		Quotas: map[string]standin.Quota{"core": {Limit: limit}}, Latency: 10 * time.Millisecond, Secondary: standin.PublishedSecondary(),
	})}
	for i := range 3 {
		f.nodes = append(f.nodes, testenv.Start(t, testenv.Options{GitHub: f.github, Policies: policies,
			Flags: []string{"--redis", "redis://" + f.redis.addr(), "--node", fmt.Sprint("n", i)}}))
		if r := f.get(f.nodes[i], "X-Ratelord-Agent: opener"); r.Status != http.StatusOK {
			t.Fatal(r)
		}
	}
	f.await("the whole fleet", f.nodes, func(s api.Status) bool { return len(s.Fleet.Nodes) == 3 && s.Fleet.Connected })
	return f
}

func (f *fleet) get(node *testenv.Daemon, headers ...string) testenv.Reply {
	return node.Get(fmt.Sprint("/repos/o/r/issues/", f.paths.Add(1)), headers...)
}

func (f *fleet) await(what string, nodes []*testenv.Daemon, ok func(api.Status) bool) {
	f.t.Helper()
	for _, node := range nodes {
		testenv.Eventually(f.t, what, func() bool { return ok(node.Status()) })
	}
}

// drain has six workers on each node call until they are refused or have made their calls, and counts the successes.
func (f *fleet) drain(nodes []*testenv.Daemon, calls int, call func(*testenv.Daemon) testenv.Reply) int {
	var served atomic.Int64
	var workers sync.WaitGroup
	for i := range 6 * len(nodes) {
		workers.Go(func() {
			for n := 0; n < calls && call(nodes[i%len(nodes)]).Status/100 == 2; n++ {
				served.Add(1)
			}
		})
	}
	workers.Wait()
	if refused := f.github.Refusals(); refused > 0 {
		f.t.Errorf("GitHub refused %d requests", refused)
	}
	return int(served.Load())
}

func (f *fleet) as(headers ...string) func(*testenv.Daemon) testenv.Reply {
	return func(node *testenv.Daemon) testenv.Reply { return f.get(node, headers...) }
}

func (f *fleet) wantServed(who string, got, least, most int) {
	f.t.Helper()
	if got < least || got > most {
		f.t.Errorf("%s: %d served, want %d to %d", who, got, least, most)
	}
}

func (f *fleet) remaining() int { return f.github.Remaining(testenv.Owner, "core") }

// spendAll drains the pool, and reports whether it is then empty.
func (f *fleet) spendAll() bool {
	f.drain(f.nodes, 100, f.as())
	return f.remaining() == 0
}

func TestFleetKeepsCapsAndReserves(t *testing.T) {
	f := startFleet(t, 500, "budgets: [{agent: explorer, cap: 30%}, {agent: build, reserve: 20%}]\n"+testenv.NoRules)
	f.wantServed("a cap of 30% over three nodes", f.drain(f.nodes, 100, f.as("X-Ratelord-Agent: explorer")), 145, 150)
	f.drain(f.nodes, 100, f.as("X-Ratelord-Agent: worker"))
	f.wantServed("the reserve", f.drain(f.nodes, 100, f.as("X-Ratelord-Agent: build")), 100, 110)
}

func TestFleetKeepsSecondaryLimitsAndBacksOffTogether(t *testing.T) {
	f := startFleet(t, 5000, testenv.NoRules)
	comment := func(node *testenv.Daemon) testenv.Reply {
		return node.Post("/repos/o/r/issues/1/comments", `{"body":"x"}`, briefly)
	}
	f.wantServed("comments in a minute", f.drain(f.nodes, 100, comment), 66, 80)

	f.github.Handle(func(w http.ResponseWriter, _ *http.Request) bool {
		w.Header().Set("Retry-After", "300")
		http.Error(w, `{"message":"You have exceeded a secondary rate limit."}`, http.StatusForbidden)
		return true
	})
	f.get(f.nodes[0])
	f.github.Handle(nil)
	f.await("the back-off", f.nodes, func(s api.Status) bool { return strings.Contains(fmt.Sprint(s.Problems), "backing off") })
	if r := f.get(f.nodes[2], briefly); r.Header.Get("X-Ratelord-Reason") != event.SecondaryLimit {
		t.Fatal(r)
	}
}

func TestFleetOutlivesANode(t *testing.T) {
	f := startFleet(t, 600, testenv.NoRules)
	var calls atomic.Int64
	f.drain(f.nodes, 100, func(node *testenv.Daemon) testenv.Reply {
		if calls.Add(1) == 150 {
			f.nodes[0].Signal(syscall.SIGKILL)
		}
		return f.get(node)
	})
	f.await("the node to be listed as lost", f.nodes[1:], func(s api.Status) bool { return s.Fleet.Nodes[0].Status == "lost" })
	f.drain(f.nodes[1:], 100, f.as())
	if left := f.remaining(); left > 6 { // 1% stays for a node that may only be out of touch
		t.Errorf("%d were left unspent", left)
	}
}

func TestFleetOutlivesRedis(t *testing.T) {
	for name, c := range map[string]struct{ fail, mend func(*redisServer) }{
		"restarted empty": {(*redisServer).kill, (*redisServer).start},
		"stalled": {
			func(r *redisServer) { _ = r.process.Process.Signal(syscall.SIGSTOP) },
			func(r *redisServer) { _ = r.process.Process.Signal(syscall.SIGCONT) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := startFleet(t, 600, "budgets: [{agent: explorer, cap: 30%}]\n"+testenv.NoRules)
			explorer := f.as("X-Ratelord-Agent: explorer")
			var calls atomic.Int64
			served := f.drain(f.nodes, 100, func(node *testenv.Daemon) testenv.Reply {
				if calls.Add(1) == 60 {
					c.fail(f.redis)
				}
				return explorer(node)
			})
			f.await("degraded", f.nodes, func(s api.Status) bool { return s.Status == api.Degraded })
			f.drain(f.nodes, 100, f.as())
			if left := f.remaining(); left > 12 {
				t.Errorf("%d were left unspent without Redis", left)
			}
			c.mend(f.redis)
			f.await("the fleet to rejoin", f.nodes, func(s api.Status) bool { return s.Fleet.Connected && len(s.Fleet.Nodes) == 3 })
			testenv.Eventually(t, "the rest to be spent", f.spendAll)
			// What each node spent in the moment before it was cut off is unknown to the others.
			f.wantServed("a cap of 180 across the outage", served, 120, 220)
		})
	}
}

func TestFleetSharesReservations(t *testing.T) {
	f := startFleet(t, 200, testenv.NoRules)
	identity := f.nodes[0].Event("intent_decided", "agent_id", "opener")["identity_id"].(string)
	ask := api.IntentRequest{Agent: "planner", Identity: identity, Workload: "scan", Scope: "global", Urgency: "normal", ExpectedCost: new(120.0)}
	declare := func(node int) (v api.IntentVerdict) {
		if err := f.nodes[node].Call(http.MethodPost, "/intent", ask, &v); err != nil {
			t.Fatal(err)
		}
		return v
	}
	first := declare(0)
	if second := declare(1); first.Decision != event.Approve || second.Decision != event.Deny {
		t.Fatalf("120 of 200 twice: %+v, then %+v", first, second)
	}
	f.wantServed("the others", f.drain(f.nodes, 100, f.as()), 70, 77)
	f.wantServed("the planner, on other nodes", f.drain(f.nodes[1:], 5, f.as("X-Ratelord-Intent: "+first.IntentID)), 60, 60)

	ask.Renews, ask.ExpectedCost = first.IntentID, nil
	if renewed := declare(1); renewed.Decision != event.Approve {
		t.Fatalf("a keep-alive at another node: %+v", renewed)
	}
	if err := f.nodes[2].Call(http.MethodPost, "/usage", api.UsageRequest{IntentID: first.IntentID, Cost: new(60.0)}, nil); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "what was left to return", f.spendAll)
}

func TestFleetIsSeenAsOne(t *testing.T) {
	f := startFleet(t, 5000, testenv.NoRules)
	f.drain(f.nodes, 5, f.as("X-Ratelord-Agent: worker"))
	f.github.Spend(testenv.Owner, "core", 40)
	f.get(f.nodes[0], "X-Ratelord-Agent: worker")
	costs := map[string]float64{}
	testenv.Eventually(t, "outside use in the fleet's report", func() bool {
		var r report.Report
		if err := json.Unmarshal([]byte(f.nodes[1].MustRun("report", "--fleet", "--json")), &r); err != nil {
			t.Fatal(err)
		}
		for _, row := range r.Rows {
			costs[row.Key] = row.Cost
		}
		return costs[event.ExternalAgent] >= 40
	})
	if costs["worker"] != 91 || costs[event.ExternalAgent] != 40 {
		t.Errorf("want 91 for the worker and 40 outside, got %v", costs)
	}
	identity := f.nodes[0].Event("intent_decided", "agent_id", "opener")["identity_id"]
	f.nodes[2].Event("intent_decided", "agent_id", "opener", "identity_id", identity)

	f.nodes[2].Get("/search/issues?q=x")
	if out := f.nodes[0].MustRun("status", "--fleet"); !strings.Contains(out, "search") || !strings.Contains(out, "n2-") {
		t.Errorf("the fleet's status lacks another node's pool:\n%s", out)
	}
	f.nodes[2].Write("policies.yaml", "budgets: [{agent: x, cap: 1}]\n"+testenv.NoRules)
	f.nodes[2].MustRun("reload")
	f.await("the odd node to be flagged", f.nodes[:1], func(s api.Status) bool {
		return s.Fleet.Nodes[2].PolicyDiffers && !s.Fleet.Nodes[1].PolicyDiffers && s.Status == api.Warning
	})

	client := redis.NewClient(&redis.Options{Addr: f.redis.addr()})
	defer client.Close()
	stored := ""
	for _, key := range client.Keys(t.Context(), "*").Val() {
		stored += fmt.Sprint(key, client.Get(t.Context(), key).Val(), client.HGetAll(t.Context(), key).Val())
	}
	if !strings.Contains(stored, "worker") || strings.Contains(stored, testenv.Token[4:]) {
		t.Errorf("Redis should hold agents' use and no token:\n%s", stored)
	}
}

func TestRedisWithPasswordTLSOrSentinel(t *testing.T) {
	t.Parallel()
	const password = "s3cret-w0rd"
	master := startRedis(t, "--port", "PORT", "--requirepass", password)
	for url, want := range map[string]string{
		"redis://:" + password + "-not@" + master.addr(): "WRONGPASS",
		"redis://" + master.addr():                       "NOAUTH",
		"redis://:" + password + "#@" + master.addr():    "percent-encode",
		"http://:" + password + "@" + master.addr():      "write redis://",
	} {
		r := testenv.New(t, testenv.Options{}).Run("serve", "--redis", url)
		if r.Code != 1 || !strings.Contains(r.Stderr, want) || strings.Contains(r.String(), password) {
			t.Errorf("want %q and no password: %v", want, r)
		}
	}

	dir := t.TempDir()
	config := filepath.Join(dir, "sentinel.conf")
	if err := os.WriteFile(config, []byte("sentinel monitor main 127.0.0.1 "+master.port+" 1\nsentinel auth-pass main "+password+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	sentinel := startRedis(t, config, "--sentinel", "--port", "PORT")

	certificate, key := filepath.Join(dir, "redis.pem"), filepath.Join(dir, "redis-key.pem")
	if out, err := exec.Command(testenv.Need(t, "openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=redis",
		"-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key).CombinedOutput(); err != nil {
		t.Fatal(err, string(out))
	}
	secure := startRedis(t, "--port", "0", "--tls-port", "PORT", "--tls-cert-file", certificate, "--tls-key-file", key, "--tls-auth-clients", "no")

	for _, url := range []string{
		"redis://:" + password + "@" + master.addr(),
		"redis://" + sentinel.addr() + "?master_name=main&password=" + password,
		"rediss://" + secure.addr(),
	} {
		d := testenv.Start(t, testenv.Options{Flags: []string{"--redis", url}, Env: []string{"SSL_CERT_FILE=" + certificate}})
		d.Get("/repos/o/r/issues/1")
		if r := d.Get("/repos/o/r/issues/2"); r.Status != http.StatusOK || !d.Status().Fleet.Connected || strings.Contains(d.Log(), password) {
			t.Errorf("%s: %v\n%s", url, r, d.Log())
		}
	}
}
