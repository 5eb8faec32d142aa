//go:build unix

package e2e

import (
	"context"
	"encoding/csv"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// leaksNothing returns a check that the daemon has come back to rest, and has sent no write twice.
func (r rig) leaksNothing() (check func()) {
	r.passes(anyPath)
	// A scrape has goroutines of its own, so one sample may be lower than any that follows.
	samples := make([]float64, 5)
	for i := range samples {
		samples[i] = r.gauge("go_goroutines")
	}
	slices.Sort(samples)
	before := samples[len(samples)/2]
	return func() {
		r.t.Helper()
		r.settles()
		// Connections kept for reuse have goroutines too. Each of these requests ends one.
		r.GitHub.Handle(func(w http.ResponseWriter, _ *http.Request) bool {
			w.Header().Set("Connection", "close")
			return false
		})
		r.until(fmt.Sprint("the goroutines to return to ", before), func() bool {
			r.Post(fmt.Sprint("/close/", time.Now().UnixNano()), "")
			r.Client.CloseIdleConnections()
			return r.gauge("go_goroutines") <= before
		})
		seen := map[string]bool{}
		for _, request := range r.GitHub.Requests() {
			if request.Method != http.MethodGet && seen[request.URI] {
				r.t.Errorf("%s %s was sent twice", request.Method, request.URI)
			}
			seen[request.URI] = request.Method != http.MethodGet
		}
	}
}

func breakOff(w http.ResponseWriter, req *http.Request) bool {
	switch fault, _, _ := strings.Cut(req.URL.Path[1:], "/"); fault {
	case "hang":
		<-req.Context().Done()
	case "reset":
	case "truncate", "dribble":
		if fault == "truncate" {
			w.Header().Set("Content-Length", "1000")
		}
		fmt.Fprint(w, `{"half":`)
		w.(http.Flusher).Flush()
		if fault == "dribble" {
			<-req.Context().Done()
		}
	default:
		return false
	}
	panic(http.ErrAbortHandler)
}

func TestAnUpstreamThatBreaksOffIsNeverTakenForAnAnswer(t *testing.T) {
	r := startRig(t, standin.Options{}, unpaced, "--upstream-timeout", "2s")
	check := r.leaksNothing()
	r.GitHub.Handle(breakOff)
	var all sync.WaitGroup
	for i := range 8 {
		for fault, statuses := range map[string]string{"hang": "502 504", "reset": "502", "truncate": "0 502", "dribble": "0 502 504"} {
			all.Go(func() { // each as another owner, so that no emergency stop comes between
				token, method := bearing(standin.Token(fmt.Sprint(fault, i), 1)), []string{http.MethodGet, http.MethodPost}[i%2]
				reply := testenv.Send(t.Context(), r.Client, method, fmt.Sprint("/", fault, "/", i), "", token, "Idempotency-Key: k")
				if !strings.Contains(" "+statuses+" ", fmt.Sprintf(" %d ", reply.Status)) {
					t.Errorf("%s, %s: %v", fault, method, reply)
				}
			})
		}
	}
	all.Wait()
	r.passes(anyPath)
	check()
}

func TestAbsurdLimitHeadersLockNobodyOut(t *testing.T) {
	r := startRig(t, standin.Options{}, "")
	check := r.leaksNothing()
	for _, headers := range [][]string{
		{"X-RateLimit-Remaining: -5"}, {"X-RateLimit-Remaining: NaN"}, {"X-RateLimit-Remaining: 999999"},
		{"X-RateLimit-Limit: 1e309"}, {"X-RateLimit-Limit: 99999999999999999999"}, {"X-RateLimit-Used: -1"},
		{"X-RateLimit-Reset: 0"}, {"X-RateLimit-Reset: soon"}, {"X-RateLimit-Reset: 99999999999999", "X-RateLimit-Remaining: 0"},
		{"X-RateLimit-Resource: " + strings.Repeat("<x>", 1000)}, {"Retry-After: 99999999"},
		{"Date: yesterday"}, {"Date: Thu, 01 Jan 1970 00:00:00 GMT"}, {"Date: Fri, 31 Dec 9999 23:59:59 GMT"},
	} {
		r.refuseOnce("/absurd", http.StatusOK, "{}", headers...)
		name, value, _ := strings.Cut(headers[0], ": ")
		r.equal(name+" as relayed", r.passes("/absurd").Header.Get(name), value)
		if reply := r.Get(anyPath); reply.Status != http.StatusOK {
			t.Fatalf("after %.50q: %v", headers, reply)
		}
	}
	p := r.pool("core")
	r.equal("limit and remaining", []float64{p.Limit, p.Remaining}, []int{5000, r.GitHub.Remaining(testenv.Owner, "core")})
	check()
}

func TestTheEmergencyStopComesAndGoesByItself(t *testing.T) {
	r := startRig(t, standin.Options{}, "").withBot()
	check := r.leaksNothing()
	var outage atomic.Bool
	r.GitHub.Handle(func(w http.ResponseWriter, req *http.Request) bool {
		failing := outage.Load() || req.URL.Path == "/graphql"
		if failing {
			w.WriteHeader(http.StatusBadGateway)
		}
		return failing
	})
	for i := range 10 {
		r.answered(r.Post(fmt.Sprint("/graphql?", i), cheapQuery, fromAgent("heavy")), http.StatusBadGateway)
	}
	r.equal("status after one agent's heavy queries", r.Status().Status, api.OK)
	r.passes(anyPath, impatient)

	outage.Store(true)
	for i := range 5 {
		r.answered(r.Get(anyPath, fromAgent(fmt.Sprint("agent-", i))), http.StatusBadGateway)
	}
	var refusal testenv.Reply
	r.until("a refusal between trials", func() bool {
		refusal = r.Get(anyPath, impatient)
		return refusal.Denied()
	})
	r.retryAfter(r.refused(refusal, "provider_unavailable"), 1, 60)
	r.equal("reason", r.declare(plan("planner", 1), "deny").Reason, "provider_unavailable")
	r.equal("status", r.Status().Status, api.Degraded)
	r.answered(r.Read("/healthz"), http.StatusOK) // a restart would not help
	r.Event("policy_state_change", "to", "degraded")

	outage.Store(false)
	r.until("a trial to pass", func() bool { return r.Get(anyPath, impatient).Status == http.StatusOK })
	r.Event("policy_state_change", "from", "degraded", "to", "ok")
	r.passes(anyPath, impatient)
	check()
}

func TestReloadsUnderLoadFailNoRequest(t *testing.T) {
	const capped = "budgets: [{agent: capped, cap: 50}]\n"
	r := startRig(t, standin.Options{}, capped+banning("a"))
	check := r.leaksNothing()
	loaded := make(chan struct{})
	go func() {
		defer close(loaded)
		concurrently(600, func(i int) {
			r.Get(fmt.Sprint("/capped/", i), fromAgent("capped"), impatient)
			if reply := r.Post(fmt.Sprint("/write/", i), "{}"); reply.Status != http.StatusCreated {
				t.Errorf("write %d: %v", i, reply)
			}
		})
	}()
	for i, done := 0, false; !done; i++ {
		r.Write("policies.yaml", []string{capped + banning("b"), "policies: [", capped + banning("c")}[i%3])
		r.equal("whether the reload was refused", r.Call(http.MethodPost, "/reload", nil, nil) != nil, i%3 == 1)
		select {
		case <-loaded:
			done = true
		case <-time.After(5 * time.Millisecond):
		}
	}
	r.Signal(syscall.SIGHUP)
	r.equal("requests under the cap", r.sent("/capped/"), 50)
	check()
}

func TestSlowAndVanishingClientsHoldNobodyUp(t *testing.T) {
	r := startRig(t, standin.Options{}, unpaced)
	check := r.leaksNothing()
	r.GitHub.Put("/large", standin.Page{Body: strings.Repeat("x", 8<<20)})
	release := r.stall("/unanswered")
	ctx, vanish := context.WithCancel(t.Context())
	request := func(method, path string, body io.Reader) {
		req, err := http.NewRequestWithContext(ctx, method, "https://api.github.com"+path, body)
		r.must(err)
		req.Header.Set("Authorization", "Bearer "+testenv.Token)
		go func() {
			if res, err := r.Client.Do(req); err == nil {
				<-ctx.Done() // without reading
				res.Body.Close()
			}
		}()
	}
	const each = 6
	for i := range each {
		for _, opening := range []string{"", "CONNECT api.git", "CONNECT api.github.com:443 HTTP/1.1\r\nHost: api.github.com:443\r\n\r\n\x16\x03\x01"} {
			conn, err := net.Dial("tcp", r.Listen)
			r.must(err)
			fmt.Fprint(conn, opening)
			context.AfterFunc(ctx, func() { conn.Close() })
		}
		unfinished, rest := io.Pipe()
		context.AfterFunc(ctx, func() { rest.CloseWithError(ctx.Err()) })
		request(http.MethodPost, fmt.Sprint("/unfinished/", i), io.MultiReader(strings.NewReader(`{"half":`), unfinished))
		request(http.MethodGet, fmt.Sprint("/large?", i), nil)
		request(http.MethodGet, fmt.Sprint("/unanswered?read", i), nil)
		request(http.MethodPost, fmt.Sprint("/unanswered?write", i), nil)
	}
	r.until("the requests to arrive", func() bool { return r.sent("/large") == each && r.sent("/unanswered") == 2*each })
	r.passes(anyPath, impatient)
	vanish()
	r.until("all but the writes to be given up", func() bool { return r.pool("core").InFlight <= each })
	release()
	check()
	r.equal("half-written requests that arrived whole", r.sent("/unfinished"), 0)
	r.equal("status", r.Status().Status, api.OK)
}

func TestAFloodOfNamesAndTokensIsBoundedAndTakesNoReserve(t *testing.T) {
	const limit, reserve, wave = 3000, 20, 5000
	r := startRig(t, coreQuota(limit, 0), fmt.Sprintf("budgets: [{agent: release, reserve: %d}]\n", reserve)+unpaced)
	r.passes(anyPath)
	padding := strings.Repeat("x", 100)
	flood := func(first int) (series, pools int) {
		concurrently(wave, func(i int) {
			name := fmt.Sprint(padding, first+i)
			headers := []string{fromAgent(name), "X-Ratelord-Workload: " + name, impatient}
			if i%8 == 0 {
				headers = append(headers, bearing(standin.Token(standin.BadOwner, first+i)))
			}
			if reply := r.Get("/flood/"+name, headers...); reply.Status == 0 || reply.Status >= 500 {
				t.Errorf("request %d: %v", first+i, reply)
			}
		})
		return strings.Count(r.Read("/metrics").Body, "\n"), len(r.Status().Pools)
	}
	series, _ := flood(0)
	laterSeries, pools := flood(wave)
	if heap := r.gauge("go_memstats_heap_alloc_bytes"); laterSeries > series+100 || pools > 100 || heap > 200<<20 {
		t.Errorf("%d lines of metrics became %d, with %d pools and a heap of %.0f bytes", series, laterSeries, pools, heap)
	}
	r.equal("what the reserve holds", r.drain(anyPath, fromAgent("release")), reserve)
	r.equal("refusals by GitHub", r.GitHub.Refusals(), 0)
}

func TestHostileNamesStayText(t *testing.T) {
	r := startRig(t, standin.Options{}, "").withBot()
	const script, formula = "<script>alert(1)</script>", "=cmd()"
	commands := [][]string{{"status"}, {"events", "--all"}, {"report"}, {"report", "--by", "workload"}, {"report", "--by", "route"}, {"replay"}}
	for _, name := range []string{script, formula, "\x1b[2J\x1b]0;title\a", "\u009b2J\u202eevil"} {
		reply := testenv.Send(t.Context(), r.ClientAs(url.UserPassword(name+"~"+name, "x")), http.MethodGet, "/repos/acme/"+url.PathEscape(name), "")
		if reply.Status == http.StatusOK {
			commands = append(commands, []string{"explain", reply.Header.Get("X-Ratelord-Intent")})
		}
		r.passes("/repos/acme/" + url.PathEscape(name))
		r.postJSON("/intent", asJSON(plan(name, 1)))
	}
	r.awaitSpent(script, "core", 1)
	r.awaitSpent(formula, "core", 1)

	outputs := map[string]string{"the log": r.Log(), "/metrics": r.Read("/metrics").Body}
	for _, command := range commands {
		outputs[fmt.Sprint(command)] = r.MustRun(command...)
	}
	r.mentions(outputs["[report]"], script)
	for place, text := range outputs {
		if strings.ContainsAny(text, "\x1b\a\u009b\u202e") {
			t.Errorf("%s has a control character: %.1000q", place, text)
		}
	}
	for _, route := range []string{"/status", "/events", "/report", "/report?format=csv", "/explain/" + url.PathEscape(script), "/" + url.PathEscape(script)} {
		if h := r.Read(route).Header; strings.Contains(h.Get("Content-Type"), "html") || h.Get("X-Content-Type-Options") != "nosniff" {
			t.Errorf("a browser might take %s for a page: %v", route, h)
		}
	}
	for _, table := range []string{r.MustRun("report", "--csv"), r.Read("/report?format=csv&by=workload").Body} {
		r.mentions(table, "cmd()")
		rows, err := csv.NewReader(strings.NewReader(table)).ReadAll()
		r.must(err)
		for _, row := range rows {
			if strings.HasPrefix(row[0], "=") || strings.ContainsAny(row[0], "\x1b\u009b") {
				t.Errorf("a spreadsheet or terminal would act on %q", row[0])
			}
		}
	}
}
