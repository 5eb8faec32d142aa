package proxy

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/daemon/governor"
	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/ledger"
)

const (
	apiURL  = "https://api.github.com"
	noRules = "secondary: {enabled: false}\npolicies: []\n"
	noWait  = "X-Ratelord-Max-Wait: 0"
	// patience bounds waits for what must happen, generously, for loaded machines.
	patience = 20 * time.Second
)

var ada = standin.Token("ada", 1)

// setup says how a rig differs from the usual one.
type setup struct {
	rules    string
	shadow   bool
	github   standin.Options
	proxy    func(*Options)
	upstream func(*upstream.Options)
}

// A rig is a proxy with all its real parts, whose connections end at the stand-in.
type rig struct {
	t         testing.TB
	github    *standin.Server
	proxy     *Proxy
	options   Options
	governor  *governor.Governor
	directory *identity.Directory
	addr, dir string
	roots     *x509.CertPool
	client    *http.Client

	mu      sync.Mutex
	log     bytes.Buffer
	records []event.Record
	owed    map[string]int
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func start(t testing.TB, s setup) *rig {
	t.Helper()
	g := &rig{t: t, dir: t.TempDir(), roots: x509.NewCertPool(), owed: map[string]int{}}
	g.github = must(standin.Start(s.github))
	t.Cleanup(g.github.Close)
	dial := upstream.Options{ConnectTo: g.github.Addr(), CAFile: filepath.Join(g.dir, "upstream.pem")}
	if err := os.WriteFile(dial.CAFile, g.github.CertPEM(), 0o600); err != nil {
		t.Fatal(err)
	}
	if s.upstream != nil {
		s.upstream(&dial)
	}
	o := Options{
		Hosts: []string{"api.github.com"}, Upstream: must(upstream.New(dial)), DataDir: g.dir, CacheBytes: 16 << 20,
		Provider: func(host string) provider.Provider { return github.New(host) },
		Logger:   slog.New(slog.NewTextHandler(g, nil)),
	}
	t.Cleanup(o.Upstream.Close)
	events := must(ledger.Open(ledger.Options{Dir: filepath.Join(g.dir, "ledger")}))
	t.Cleanup(func() { events.Close() })
	if s.rules == "" {
		s.rules = noRules
	}
	governing := governor.Options{Ledger: events, Rules: must(policy.Parse("policies.yaml", []byte(s.rules))), Shadow: s.shadow, Logger: o.Logger,
		Pools: provider.PoolsOf}
	_, benchmark := t.(*testing.B)
	if !benchmark {
		governing.OnRecord = g.keep
	}
	g.governor = must(governor.New(governing))
	t.Cleanup(func() { g.governor.Close() })
	if o.Governor = g.governor; !benchmark {
		o.Governor = audited{g.governor, g}
	}
	if s.proxy != nil {
		s.proxy(&o)
	}

	g.directory = must(identity.Open(identity.Options{DataDir: g.dir, Governor: g.governor, Transport: o.Upstream,
		Hosts: o.Hosts, Provider: o.Provider, OwnCalls: true, Key: must(identity.LoadKey(g.dir)), Logger: o.Logger}))
	t.Cleanup(func() { g.directory.Close() })
	o.Directory, o.Authority = g.directory, must(certs.Open(g.dir, o.Hosts))
	g.roots.AddCert(o.Authority.Certificate())
	g.proxy, g.options = must(New(o)), o

	l := must(net.Listen("tcp", "127.0.0.1:0"))
	g.addr = l.Addr().String()
	go g.proxy.Serve(l) //nolint:errcheck // the requests would fail
	t.Cleanup(g.stop)
	g.client = g.clientFor("", false)
	return g
}

// stop holds every test to the promises that outlast a request: all is settled, freed and free of tokens.
func (g *rig) stop() {
	now, cancel := context.WithCancel(context.Background())
	cancel()
	_ = g.proxy.Shutdown(now)
	g.await("every handler to return", func() bool { return g.proxy.active.Load() == 0 })
	if stats := g.proxy.Stats(); stats.BufferedBytes != 0 || stats.Tunnels != 0 {
		g.t.Errorf("left behind: %+v", stats)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for id, n := range g.owed {
		if n != 0 {
			g.t.Errorf("intent %s is owed %d settlements", id, n)
		}
	}
	for _, r := range g.records {
		fmt.Fprintln(&g.log, *r.Intent)
	}
	if written := g.log.String(); strings.Contains(written, ada[4:]) {
		g.t.Errorf("a token was written: %s", written)
	}
}

// audited counts approvals against settlements.
type audited struct {
	Governor
	rig *rig
}

func (a audited) Decide(ctx context.Context, in *event.Intent) (*event.Verdict, error) {
	v, err := a.Governor.Decide(ctx, in)
	if err == nil && v.Sends() {
		a.rig.with(func() { a.rig.owed[in.ID]++ })
	}
	return v, err
}

func (a audited) Settle(in *event.Intent, u event.Usage, limits []event.Limits) (float64, bool) {
	a.rig.with(func() { a.rig.owed[in.ID]-- })
	return a.Governor.Settle(in, u, limits)
}

func (g *rig) with(f func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	f()
}

func (g *rig) Write(p []byte) (n int, err error) {
	g.with(func() { n, err = g.log.Write(p) })
	return n, err
}

func (g *rig) logged() (text string) {
	g.with(func() { text = g.log.String() })
	return text
}

func clone[T any](p *T) *T {
	if p == nil {
		return nil
	}
	c := *p
	return &c
}

func (g *rig) keep(r *event.Record) {
	kept := event.Record{Types: r.Types, Intent: clone(r.Intent), Verdict: clone(r.Verdict), Usage: clone(r.Usage), Limits: slices.Clone(r.Limits)}
	g.with(func() { g.records = append(g.records, kept) })
}

// recorded returns callers' records of a type whose path begins with prefix.
func (g *rig) recorded(types event.Type, prefix string) (found []event.Record) {
	g.with(func() {
		for _, r := range g.records {
			if r.Types.Has(types) && !r.Intent.Own && r.Intent.Path != "" && strings.HasPrefix(r.Intent.Path, prefix) {
				found = append(found, r)
			}
		}
	})
	return found
}

// awaitRecords waits for n such records and returns the last.
func (g *rig) awaitRecords(n int, types event.Type, prefix string) event.Record {
	g.t.Helper()
	g.await(fmt.Sprintf("%d × %v at %s", n, types, prefix), func() bool { return len(g.recorded(types, prefix)) >= n })
	return g.recorded(types, prefix)[n-1]
}

func (g *rig) record(types event.Type, r reply) event.Record {
	g.t.Helper()
	for _, record := range g.recorded(types, "") {
		if record.Intent.ID == r.header.Get("X-Ratelord-Intent") {
			return record
		}
	}
	g.t.Fatalf("no %v for %v", types, r)
	return event.Record{}
}

func (g *rig) intent(r reply) *event.Intent {
	g.t.Helper()
	return g.record(event.IntentDecided, r).Intent
}

func (g *rig) usage(r reply) *event.Usage {
	g.t.Helper()
	return g.record(event.UsageObserved, r).Usage
}

func (g *rig) await(what string, done func() bool) {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	if waitUntil(ctx, done) != nil {
		g.t.Fatalf("gave up waiting for %s", what)
	}
}

// handle lets a hook answer the requests whose path begins with prefix.
func (g *rig) handle(prefix string, h http.HandlerFunc) {
	g.github.Handle(func(w http.ResponseWriter, r *http.Request) bool {
		mine := strings.HasPrefix(r.URL.Path, prefix)
		if mine {
			h(w, r)
		}
		return mine
	})
}

// stall keeps the answers under prefix back until the returned function is called.
func (g *rig) stall(prefix string) (release func()) {
	gate := make(chan struct{})
	g.github.Handle(func(_ http.ResponseWriter, r *http.Request) bool {
		if strings.HasPrefix(r.URL.Path, prefix) {
			<-gate
		}
		return false
	})
	release = sync.OnceFunc(func() { close(gate) })
	g.t.Cleanup(release)
	return release
}

func (g *rig) sent(prefix string) int { return len(g.github.RequestsTo(prefix)) }

func (g *rig) awaitSent(n int, prefix string) {
	g.t.Helper()
	g.await(fmt.Sprintf("%d requests to %s", n, prefix), func() bool { return g.sent(prefix) >= n })
}

func (g *rig) newClient(tr *http.Transport) *http.Client {
	tr.DisableCompression, tr.MaxIdleConnsPerHost = true, 64
	g.t.Cleanup(tr.CloseIdleConnections)
	return &http.Client{Transport: tr, Timeout: 3 * patience, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
}

// clientFor trusts the proxy's CA alone. userinfo is USER:PASSWORD, or empty.
func (g *rig) clientFor(userinfo string, h2 bool) *http.Client {
	through := &url.URL{Scheme: "http", Host: g.addr}
	if user, password, ok := strings.Cut(userinfo, ":"); ok {
		through.User = url.UserPassword(user, password)
	}
	return g.newClient(&http.Transport{Proxy: http.ProxyURL(through), TLSClientConfig: &tls.Config{RootCAs: g.roots}, ForceAttemptHTTP2: h2})
}

func eachProtocol(t *testing.T, test func(t *testing.T, h2 bool)) {
	t.Run("http1", func(t *testing.T) { test(t, false) })
	t.Run("http2", func(t *testing.T) { test(t, true) })
}

type reply struct {
	status          int
	header, trailer http.Header
	body            string
	err             error
}

func (r reply) String() string {
	return fmt.Sprintf("%d %.300q %v (error %v)", r.status, r.body, r.header, r.err)
}

func (r reply) cache() string { return r.header.Get("X-Ratelord-Cache") }

func (r reply) message() string {
	var m struct{ Message string }
	_ = json.Unmarshal([]byte(r.body), &m)
	return m.Message
}

// newRequest uses ada's token unless a "Name: value" header says otherwise; "Name:" removes a header.
func newRequest(ctx context.Context, method, target string, body io.Reader, headers ...string) *http.Request {
	req := must(http.NewRequestWithContext(ctx, method, target, body))
	req.Header.Set("Authorization", "token "+ada)
	req.Header.Set("User-Agent", "tester/1")
	for _, h := range headers {
		name, value, keep := strings.Cut(h, ": ")
		if keep {
			req.Header.Set(name, value)
		} else {
			req.Header[strings.TrimSuffix(name, ":")] = nil
		}
	}
	return req
}

func do(c *http.Client, req *http.Request) reply { return toReply(c.Do(req)) } //nolint:bodyclose // toReply does

func toReply(res *http.Response, err error) reply {
	if err != nil {
		return reply{err: err}
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	return reply{res.StatusCode, res.Header, res.Trailer, string(body), err}
}

func (g *rig) via(c *http.Client, target string, headers ...string) reply {
	return do(c, newRequest(g.t.Context(), http.MethodGet, target, nil, headers...))
}

func (g *rig) get(path string, headers ...string) reply {
	return g.via(g.client, apiURL+path, headers...)
}

func (g *rig) post(path, body string, headers ...string) reply {
	return do(g.client, newRequest(g.t.Context(), http.MethodPost, apiURL+path, strings.NewReader(body), headers...))
}

func later(call func() reply) <-chan reply {
	done := make(chan reply, 1)
	go func() { done <- call() }()
	return done
}

// A wire speaks HTTP/1.1 by hand.
type wire struct {
	net.Conn
	in *bufio.Reader
}

func newWire(conn net.Conn) *wire { return &wire{conn, bufio.NewReader(conn)} }

func (g *rig) dial() *wire {
	conn := must(net.Dial("tcp", g.addr))
	g.t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(patience))
	return newWire(conn)
}

// connect sends a CONNECT. Unless that is answered 200, the reply has the refusal.
func (g *rig) connect(authority string, headers ...string) (*wire, reply) {
	w := g.dial()
	w.send("CONNECT "+authority, authority, headers...)
	res := must(http.ReadResponse(w.in, &http.Request{Method: http.MethodConnect})) //nolint:bodyclose // the body is the tunnel
	if res.StatusCode == http.StatusOK {
		return w, reply{status: res.StatusCode}
	}
	return w, toReply(res, nil)
}

// secure opens a tunnel and takes the proxy's certificate for serverName in it.
func (g *rig) secure(authority, serverName string) *wire {
	g.t.Helper()
	w, r := g.connect(authority)
	wantStatus(g.t, r, http.StatusOK)
	return newWire(tls.Client(w.Conn, &tls.Config{RootCAs: g.roots, ServerName: serverName}))
}

// send leaves errors for the read that follows.
func (w *wire) send(line, host string, headers ...string) {
	_, _ = io.WriteString(w, strings.Join(append([]string{line + " HTTP/1.1", "Host: " + host}, headers...), "\r\n")+"\r\n\r\n")
}

func (w *wire) ask(line, host string, headers ...string) reply {
	w.send(line, host, headers...)
	method, _, _ := strings.Cut(line, " ")
	return toReply(http.ReadResponse(w.in, &http.Request{Method: method})) //nolint:bodyclose // toReply does
}

// answer reads the final answer, and counts the interim ones before it.
func (w *wire) answer() (r reply, interim int) {
	for ; ; interim++ {
		if r = toReply(http.ReadResponse(w.in, nil)); r.status != http.StatusContinue { //nolint:bodyclose // toReply does
			return r, interim
		}
	}
}

func wantStatus(t testing.TB, r reply, status int, inMessage ...string) {
	t.Helper()
	if r.status != status || r.err != nil {
		t.Fatalf("want %d, got %v", status, r)
	}
	for _, words := range inMessage {
		if !strings.Contains(r.message(), words) {
			t.Errorf("want %q in the message, got %v", words, r)
		}
	}
}

func want[T comparable](t testing.TB, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s: got %+v, want %+v", what, got, wanted)
	}
}

func rule(scope, condition, action string) string {
	return fmt.Sprintf("secondary: {enabled: false}\npolicies:\n  - {id: p, scope: %q, type: hard, rules: [{name: r, condition: %q, priority: 1, action: %s}]}\n", scope, condition, action)
}
