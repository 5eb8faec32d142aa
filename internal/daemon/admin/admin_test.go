package admin

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/access"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

// fake notes the last call that reached it, and answers with err.
type fake struct {
	ledger *ledger.Ledger
	status api.Status
	err    error

	mu   sync.Mutex
	last string
}

func (f *fake) note(call string, args ...any) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	text, _ := json.Marshal(args)
	f.last = call + string(text)
	return f.err
}

func (f *fake) called() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.last
}

func (f *fake) Status(chart, fleet bool) api.Status {
	_ = f.note("Status", chart, fleet)
	return f.status
}
func (f *fake) Health() error                              { return f.note("Health") }
func (f *fake) Settle(u api.UsageRequest) error            { return f.note("Settle", u) }
func (f *fake) Reservations() []api.Reservation            { return nil }
func (f *fake) Declarer(string) string                     { return "crawler" }
func (f *fake) Release(_ context.Context, id string) error { return f.note("Release", id) }
func (f *fake) Pause(_ context.Context, in api.PauseRequest) (api.Changed, error) {
	return api.Changed{}, f.note("Pause", in)
}
func (f *fake) Limit(_ context.Context, in api.LimitRequest) (api.Changed, error) {
	return api.Changed{}, f.note("Limit", in)
}
func (f *fake) Resume(_ context.Context, in api.ResumeRequest) (api.Changed, error) {
	return api.Changed{}, f.note("Resume", in)
}
func (f *fake) Reload(in api.ReloadRequest) (api.Policy, error) {
	return api.Policy{Hash: "f00d"}, f.note("Reload", in)
}
func (f *fake) LocalRoutes() map[string]http.Handler { return nil }
func (f *fake) Stop()                                { _ = f.note("Stop") }
func (f *fake) Identities() []api.Identity           { return nil }
func (f *fake) RemoveIdentity(name string) error     { return f.note("RemoveIdentity", name) }
func (f *fake) Declare(_ context.Context, in api.IntentRequest) (api.IntentVerdict, error) {
	return api.IntentVerdict{Decision: event.Deny}, f.note("Declare", in)
}
func (f *fake) Report(_ context.Context, q url.Values) (*report.Report, error) {
	return report.Spending(f.ledger, q, time.Now())
}
func (f *fake) Bill(_ context.Context, q url.Values) (*report.Bill, error) {
	return report.Billing(f.ledger, q, time.Now())
}
func (f *fake) AddIdentity(_ context.Context, in api.IdentityRequest) (api.Identity, error) {
	return api.Identity{Name: in.Name}, f.note("AddIdentity", in)
}
func (f *fake) ResolveIdentity(_ context.Context, in api.ResolveRequest) (api.Resolved, error) {
	return api.Resolved{Owner: "user:ada"}, f.note("ResolveIdentity", in)
}

// fixture returns routes over a ledger that holds one refusal, and that intent's id.
func fixture(t *testing.T) (*fake, Options, string) {
	t.Helper()
	l, err := ledger.Open(ledger.Options{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	now := time.Now()
	id := event.NewID(now, 1)
	last, err := l.Append(&event.Record{Time: now, Types: event.IntentSubmitted | event.IntentDecided,
		Intent:  &event.Intent{ID: id, Agent: "crawler", Owner: "user:ada", Resource: "core", Cost: 1},
		Verdict: &event.Verdict{Decision: event.Deny, Reason: event.PolicyViolation, Rule: "night/quiet"}})
	if err = errors.Join(err, l.Commit(last)); err != nil {
		t.Fatal(err)
	}
	f := &fake{ledger: l}
	metrics := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "ratelord_status 0") })
	return f, Options{Backend: f, Ledger: l, Metrics: metrics, Access: access.New(), OnAction: func(_, _, _ string) {}}, id
}

func serve(t *testing.T, h http.Handler) *httptest.Server {
	server := httptest.NewServer(h)
	t.Cleanup(server.Close)
	return server
}

type reply struct {
	code   int
	header http.Header
	body   string
}

// call sends a route such as "GET /status", with headers such as "Host: x".
func call(t *testing.T, server *httptest.Server, route, body string, headers ...string) reply {
	t.Helper()
	method, path, _ := strings.Cut(route, " ")
	req, err := http.NewRequestWithContext(t.Context(), method, server.URL+path, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	req.Header.Set("Content-Type", "application/json; charset=utf-8")
	for _, h := range headers {
		if name, value, _ := strings.Cut(h, ": "); name == "Host" {
			req.Host = value
		} else {
			req.Header.Set(name, value)
		}
	}
	res, err := server.Client().Do(req)
	if err != nil {
		t.Fatal(err)
	}
	defer res.Body.Close()
	text, err := io.ReadAll(res.Body)
	if err != nil {
		t.Fatal(err)
	}
	if res.StatusCode >= 400 {
		var refusal api.Error
		if json.Unmarshal(text, &refusal) != nil || refusal.Message == "" {
			t.Errorf("%s: a %d with no JSON message: %s", route, res.StatusCode, text)
		}
		text = []byte(refusal.Message)
	}
	return reply{res.StatusCode, res.Header, string(text)}
}

func TestRoutes(t *testing.T) {
	f, o, id := fixture(t)
	server := serve(t, Socket(o))
	for _, c := range []struct {
		route, body   string
		code          int
		answer, calls string
	}{
		{"GET /healthz", "", 200, `"ok"`, "Health"},
		{"GET /metrics", "", 200, "ratelord_status", ""},
		{"GET /status", "", 200, `"pools":[]`, "Status[false,false]"},
		{"GET /status?chart=1&fleet=false", "", 200, "", "Status[true,false]"},
		{"GET /status?fleet=1", "", 200, "", "Status[false,true]"},
		{"GET /status?chart=please", "", 400, "chart must be 1 or 0", ""},
		{"GET /events?type=intent_decided", "", 200, `"agent_id":"crawler"`, ""},
		{"GET /events?type=intent_decidd", "", 400, "intent_decided", ""},
		{"GET /events?agent=%zz", "", 400, "malformed", ""},
		{"GET /records", "", 200, "crawler", ""},
		{"GET /explain/" + id, "", 200, "night/quiet", ""},
		{"GET /explain/" + event.NewID(time.Now(), 2), "", 404, "", ""},
		{"GET /report?by=agent", "", 200, `"key":"crawler"`, ""},
		{"GET /report?by=agent&format=csv", "", 200, "\ncrawler,core,", ""},
		{"GET /report?format=xml", "", 400, "json, csv", ""},
		{"GET /report?by=shoe", "", 400, "shoe", ""},
		{"POST /intent", `{"agent_id":"a","duration_hint":"5m"}`, 200, `"decision":"deny"`, `"duration_hint":300`},
		{"POST /intent", "\ufeff" + `{"duration_hint":1.5,"expected_cost":null}` + "\r\n", 200, "", `"duration_hint":1.5`},
		{"POST /usage", `{"intent_id":"i","cost":0}`, 200, `"intent_id":"i"`, `Settle[{"intent_id":"i","cost":0}]`},
		{"POST /reload", "", 200, "f00d", "Reload"},
		{"POST /reload", `{"file":"/p.yaml"}`, 200, "f00d", `Reload[{"file":"/p.yaml"}]`},
		{"POST /pause", `{"agent":"a","for":"1h"}`, 200, "", `Pause[{"agent":"a","for":"1h"}]`},
		{"POST /limit", `{"agent":"a","cap":10}`, 200, "", `"cap":"10"`},
		{"POST /limit", `{"agent":"a","cap":"5%"}`, 200, "", `"cap":"5%"`},
		{"POST /limit", `{"agent":"a","cap":true}`, 400, "cap must be", ""},
		{"POST /resume", `{"agent":"a"}`, 200, "", "Resume"},
		{"GET /reservations", "", 200, "[]", ""},
		{"DELETE /reservations/i", "", 200, "released", `Release["i"]`},
		{"GET /identities", "", 200, "[]", ""},
		{"POST /identities", `{"name":"bot","agents":["ci-*"]}`, 200, `"name":"bot"`, `"agents":["ci-*"]`},
		{"POST /identities/resolve", `{"token":"t"}`, 200, "user:ada", "ResolveIdentity"},
		{"DELETE /identities/pat:a%2Fb", "", 200, "", `RemoveIdentity["pat:a/b"]`},
		{"GET /intent", "", 405, "takes POST", ""},
		{"PUT /identities", "", 405, "takes GET or POST", ""},
		{"GET /nowhere", "", 404, "try /status", ""},
	} {
		got := call(t, server, c.route, c.body)
		if got.code != c.code || !strings.Contains(got.body, c.answer) || !strings.Contains(f.called(), c.calls) {
			t.Errorf("%s: %d %s after %s; want %d %s after %s", c.route, got.code, got.body, f.called(), c.code, c.answer, c.calls)
		}
	}
	got := call(t, server, "POST /stop", "")
	server.Close() // waits for the handler, which answers before it stops the daemon
	if got.code != 200 || f.called() != "Stopnull" {
		t.Errorf("stop: %d after %s", got.code, f.called())
	}
}

func TestErrorsKeepTheirStatus(t *testing.T) {
	_, o, _ := fixture(t)
	for _, c := range []struct {
		backend     *fake
		route, says string
		code        int
	}{
		{&fake{err: fmt.Errorf("settling: %w", api.Errorf(404, "no such intent"))}, "POST /usage", "no such intent", 404},
		{&fake{err: errors.New("boom")}, "POST /intent", "boom", 500},
		{&fake{err: errors.New("disk full")}, "GET /healthz", "disk full", 503},
		{&fake{status: api.Status{Pools: []api.Pool{{Limit: math.NaN()}}}}, "GET /status", "NaN", 500},
	} {
		o.Backend = c.backend
		if got := call(t, serve(t, Socket(o)), c.route, "{}"); got.code != c.code || !strings.Contains(got.body, c.says) {
			t.Errorf("%s: %d %s, want %d %s", c.route, got.code, got.body, c.code, c.says)
		}
	}
}

func TestAStreamThatFailsIsNotTakenForComplete(t *testing.T) {
	server := serve(t, stream("text/plain", func(w io.Writer, _ url.Values) error {
		fmt.Fprint(w, strings.Repeat("line\n", 10_000))
		return errors.New("damaged")
	}))
	res, err := server.Client().Get(server.URL)
	if err != nil {
		t.Fatal(err)
	}
	defer res.Body.Close()
	if _, err := io.ReadAll(res.Body); err == nil {
		t.Error("the answer ended as if it were whole")
	}
}

var badBodies = map[string]string{
	``:                                    "must be a JSON object",
	`null`:                                "must be a JSON object",
	`[{}]`:                                "must be a JSON object",
	`agent_id=a`:                          "its fields are agent_id, identity_id",
	`{"agent_id":"a"`:                     "ends too soon",
	`{"agent_id":}`:                       "not valid JSON",
	`{"agent_id":"a",}`:                   "not valid JSON",
	`{"agent_id":"a"]`:                    "not valid JSON",
	`{} {}`:                               "more after",
	`{}}`:                                 "more after",
	`{"agent_id":"` + "\xff" + `"}`:       "not UTF-8",
	`{"expected_cots":1}`:                 `"expected_cots": did you mean expected_cost?`,
	`{"Agent_ID":"a"}`:                    "did you mean agent_id?",
	`{"zzzzzz":1}`:                        "the fields are agent_id",
	`{"urgency":"low","urgency":"high"}`:  "urgency is given twice",
	`{"agent_id":7}`:                      "agent_id must be a string",
	`{"expected_cost":"7"}`:               "expected_cost must be a finite number",
	`{"expected_cost":1e999}`:             "expected_cost must be a finite number",
	`{"pools":{"core":"all"}}`:            "pools must be an object in which each value is a finite number",
	`{"duration_hint":"until it's done"}`: `duration_hint must be a number of seconds, or a duration such as "5m"`,
}

func TestBadBodiesAreNamedAndReachNothing(t *testing.T) {
	f, o, _ := fixture(t)
	server := serve(t, Socket(o))
	for body, want := range badBodies {
		if got := call(t, server, "POST /intent", body); got.code != 400 || !strings.Contains(got.body, want) {
			t.Errorf("%s: %d %s, want %s", body, got.code, got.body, want)
		}
	}
	if got := call(t, server, "POST /intent", `{"agent_id":"`+strings.Repeat("a", 4<<20)+`"}`); got.code != 413 || !strings.Contains(got.body, "64 KiB") {
		t.Errorf("a large body: %d %s", got.code, got.body)
	}
	if got := call(t, server, "POST /identities", `{"token":["ghp_secret"]}`); got.code != 400 || strings.Contains(got.body, "ghp_") {
		t.Errorf("a misplaced token: %d %s", got.code, got.body)
	}
	if f.called() != "" {
		t.Errorf("the daemon was called: %s", f.called())
	}
}

func FuzzDecode(f *testing.F) {
	for body := range badBodies {
		f.Add([]byte(body))
	}
	f.Add([]byte(`{"agent_id":"a","pools":{"core":2},"duration_hint":"1h"}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		err := decode(data, new(api.IntentRequest))
		if refusal, ok := errors.AsType[*api.Error](err); err != nil && (!ok || refusal.Code != 400) {
			t.Fatalf("not a 400: %v", err)
		}
		if err == nil && !json.Valid([]byte(strings.TrimPrefix(string(data), "\ufeff"))) {
			t.Fatal("accepted what is not JSON")
		}
	})
}

func TestListenerGuards(t *testing.T) {
	_, o, _ := fixture(t)
	// Each listens on loopback, and is only told that it does not.
	listener := func(ip net.IP, token string) *httptest.Server {
		o.Access = access.New()
		o.Access.SetToken(token)
		return serve(t, Listener(o, &net.TCPAddr{IP: ip, Port: 7468}, false))
	}
	servers := map[string]*httptest.Server{
		"local": listener(net.IPv4(127, 0, 0, 1), ""), "local+token": listener(net.IPv6loopback, "s3cret"),
		"exposed": listener(net.IPv4zero, "s3cret"), "exposed, no token": listener(nil, ""),
	}
	const bearer = "Authorization: Bearer s3cret"
	basic := "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("anyone:s3cret"))
	for _, c := range []struct {
		server, route string
		code          int
		headers       []string
	}{
		{"local", "GET /status", 200, nil},
		{"local", "GET /status", 200, []string{"Host: LOCALHOST:7468", "Origin: http://localhost:7468"}},
		{"local", "GET /status", 200, []string{"Host: [::1]:7468"}},
		{"local", "GET /status", 403, []string{"Host: rebound.example:7468", "Origin: http://rebound.example:7468"}},
		{"local", "GET /healthz", 403, []string{"Host: localhost.example"}},
		{"local", "GET /status", 403, []string{"Host: 127.0.0.1.example"}},
		{"local", "GET /status", 403, []string{"Host: localhost:7468", "Origin: http://localhost:3000"}},
		{"local", "POST /intent", 403, []string{"Origin: null"}},
		{"local", "GET /report", 403, []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: image"}},
		{"local", "GET /", 200, []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"}},
		{"local", "POST /intent", 200, nil},
		{"local", "POST /usage", 200, nil},
		{"local", "POST /intent", 415, []string{"Content-Type: text/plain"}},
		{"local", "POST /stop", 403, nil},
		{"local", "POST /stop", 403, []string{"Authorization: Bearer "}},
		{"local", "POST /intent/../stop", 403, nil},
		{"local+token", "GET /status", 200, nil},
		{"local+token", "GET /status", 200, []string{"Host: behind-nginx.example", bearer}},
		{"local+token", "POST /reload", 401, nil},
		{"local+token", "POST /pause", 401, nil},
		{"local+token", "POST /limit", 401, nil},
		{"local+token", "POST /resume", 401, nil},
		{"local+token", "DELETE /reservations/i", 401, nil},
		{"local+token", "POST /reload", 401, []string{"Authorization: Bearer s3cre"}},
		{"local+token", "POST /reload", 401, []string{basic}},
		{"local+token", "POST /reload", 200, []string{bearer}},
		{"local+token", "POST /reload", 403, []string{bearer, "Origin: https://other.example"}},
		{"local+token", "POST /identities/resolve", 401, nil},
		{"local+token", "DELETE /identities/bot", 401, nil},
		{"local+token", "GET /records", 200, []string{bearer}},
		{"exposed", "GET /healthz", 200, []string{"Host: ratelord.example"}},
		{"exposed", "GET /", 401, nil},
		{"exposed", "GET /metrics", 401, []string{"Host: localhost"}},
		{"exposed", "POST /intent", 401, nil},
		{"exposed", "POST /intent", 200, []string{"Host: ratelord.example", bearer}},
		{"exposed", "GET /", 200, []string{"Host: ratelord.example", basic}},
		{"exposed, no token", "GET /status", 403, []string{"Authorization: Bearer "}},
	} {
		got := call(t, servers[c.server], c.route, "{}", c.headers...)
		if got.code != c.code {
			t.Errorf("%s: %s with %q: %d %.80s, want %d", c.server, c.route, c.headers, got.code, got.body, c.code)
		}
		if prompts := strings.HasPrefix(got.header.Get("WWW-Authenticate"), "Basic"); prompts != (c.code == 401 && c.route[0] == 'G') {
			t.Errorf("%s: %s: asks a browser for a password: %v", c.server, c.route, prompts)
		}
	}
}

func TestTheDashboardIsServedWhole(t *testing.T) {
	_, o, _ := fixture(t)
	server := serve(t, Listener(o, &net.TCPAddr{IP: net.IPv6loopback}, false))
	references := regexp.MustCompile(`(?:(?:src|href)="dashboard|from "\.)/([^"]+)"`)
	seen := map[string]bool{}
	var load func(path string)
	load = func(path string) {
		got := call(t, server, "GET "+path, "")
		if got.code != 200 || !strings.HasPrefix(got.header.Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%s: %d with %v", path, got.code, got.header)
		}
		for _, match := range references.FindAllStringSubmatch(got.body, -1) {
			if !seen[match[1]] {
				seen[match[1]] = true
				load("/dashboard/" + match[1])
			}
		}
	}
	load("/")
	if files, _ := dashboard.ReadDir("dashboard"); len(seen) != len(files)-1 {
		t.Errorf("the page loads %v of %v", seen, files)
	}
	for _, path := range []string{"/dashboard/tsconfig.json", "/dashboard/..%2Fadmin.go"} {
		if got := call(t, server, "GET "+path, ""); got.code != 404 {
			t.Errorf("%s: %d", path, got.code)
		}
	}
}

func (f *fake) Lift(context.Context, api.LiftRequest) ([]api.BackOff, error) { return nil, nil }
