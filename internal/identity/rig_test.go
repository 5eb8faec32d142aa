package identity

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/governor"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

const (
	enterprise    = "ghe.example.com"
	core          = "core"
	rateLimitPath = "/rate_limit"
)

var (
	ada = standin.Token("ada", 1)
	bob = standin.Token("bob", 1)
	bad = standin.Token(standin.BadOwner, 1)
)

// A rig is a Directory on the real governor and ledger in virtual time, and the stand-in on a real socket.
type rig struct {
	*Directory
	t        testing.TB
	gh       *standin.Server
	wire     *wire
	dir      string
	ownCalls bool
	ledger   *ledger.Ledger
	gov      *governor.Governor
}

// A wire carries requests out of the synctest bubble, whose clock would never move while it waited on a socket.
type wire struct {
	mu       sync.Mutex
	requests chan *http.Request
	answers  chan *http.Response
	clock    atomic.Int64
	// before runs ahead of each request, in virtual time, and may fail it.
	before atomic.Pointer[func(*http.Request) error]
}

func (w *wire) RoundTrip(r *http.Request) (*http.Response, error) {
	if before := w.before.Load(); before != nil {
		if err := (*before)(r); err != nil {
			return nil, err
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.clock.Store(time.Now().UnixNano())
	w.requests <- r.WithContext(context.Background())
	if res := <-w.answers; res != nil {
		return res, nil
	}
	return nil, errors.New("the stand-in did not answer")
}

func (w *wire) carry(transport *http.Transport) {
	defer transport.CloseIdleConnections()
	for r := range w.requests {
		res, err := transport.RoundTrip(r)
		if err == nil {
			body, _ := io.ReadAll(res.Body)
			res.Body.Close()
			res.Body = io.NopCloser(bytes.NewReader(body))
		}
		w.answers <- res
	}
}

const publicHost = github.PublicHost

func newRig(t testing.TB) *rig {
	gh, err := standin.Start(standin.Options{Hosts: []string{enterprise}})
	must(t, err)
	w := &wire{requests: make(chan *http.Request), answers: make(chan *http.Response)}
	gh.Set(func(o *standin.Options) { o.Now = func() time.Time { return time.Unix(0, w.clock.Load()) } })
	go w.carry(gh.Transport())
	t.Cleanup(func() { close(w.requests); gh.Close() })
	return &rig{t: t, gh: gh, wire: w, dir: t.TempDir(), ownCalls: true}
}

func inRig(t *testing.T, test func(*testing.T, *rig)) {
	r := newRig(t)
	synctest.Test(t, func(t *testing.T) {
		r.t = t
		r.wire.clock.Store(time.Now().UnixNano())
		r.start()
		defer r.stop()
		test(t, r)
	})
}

func (r *rig) options() Options {
	return Options{
		DataDir: r.dir, Governor: r.gov, Transport: r.wire, OwnCalls: r.ownCalls,
		Hosts: []string{enterprise, publicHost, "uploads.github.com", modelHost},
		Provider: func(host string) provider.Provider {
			if host == modelHost {
				return modelProvider{github.New(host)}
			}
			return github.New(host)
		},
	}
}

func (r *rig) start() {
	var err error
	r.ledger, err = ledger.Open(ledger.Options{Dir: filepath.Join(r.dir, "ledger")})
	must(r.t, err)
	r.gov, err = governor.New(governor.Options{Ledger: r.ledger, Rules: r.parse(""),
		Pools: func(string) pools.Catalog { return github.Pools },
	})
	must(r.t, err)
	r.Directory, err = Open(r.options())
	must(r.t, err)
}

func (r *rig) stop() {
	r.Close()
	r.gov.Close()
	must(r.t, r.ledger.Close())
}

func (r *rig) restart() { r.stop(); r.start() }

func (r *rig) parse(identities string) *policy.Set {
	rules, err := policy.Parse("test.yaml", []byte("policies: []\nidentities: ["+identities+"]"))
	must(r.t, err)
	return rules
}

func (r *rig) reload(identities string) { r.gov.SetRules(r.parse(identities)) }

func (r *rig) before(f func(*http.Request) error) { r.wire.before.Store(&f) }

func (r *rig) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
	r.wire.clock.Store(time.Now().UnixNano())
}

func (r *rig) resolve(token string) Caller {
	return r.Resolve(context.Background(), publicHost, bearer(token), core)
}

func (r *rig) add(req api.IdentityRequest) api.Identity {
	r.t.Helper()
	added, err := r.Add(context.Background(), req)
	must(r.t, err)
	return added
}

// request does for one GET what the proxy does.
func (r *rig) request(token string) *event.Verdict {
	r.t.Helper()
	c := r.resolve(token)
	in := &event.Intent{Agent: "a", Identity: c.Identity, Owner: c.Owner, Resource: core, Cost: 1, Urgency: event.Normal}
	v, err := r.gov.Decide(context.Background(), in)
	must(r.t, err)
	if v.Sends() {
		req, _ := http.NewRequest(http.MethodGet, "https://api.github.com/repos/o/r", nil)
		req.Header.Set("Authorization", bearer(token))
		req.Header.Set("User-Agent", "test")
		res, err := r.wire.RoundTrip(req)
		must(r.t, err)
		defer res.Body.Close()
		limits, _ := github.ParseLimits(res.Header, core)
		r.gov.Settle(in, github.Judge(github.Call{Cost: 1}, res.StatusCode, res.Header, nil, 0), []event.Limits{limits})
	}
	return v
}

// answer has the stand-in answer one path in its own way.
func (r *rig) answer(path string, status int, body string) {
	r.gh.Handle(func(w http.ResponseWriter, req *http.Request) bool {
		if req.URL.Path != path {
			return false
		}
		w.Header().Set("Location", "https://api.github.com/elsewhere")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
		return true
	})
}

func (r *rig) calls(prefix string) int { return len(r.gh.RequestsTo(prefix)) }

// recorded returns the intents of the ledger's records that hold an event of one of the types.
func (r *rig) recorded(types event.Type) (intents []event.Intent, held []event.Type) {
	r.pass(time.Second)
	must(r.t, r.ledger.Scan(ledger.Query{Types: types}, func(rec *event.Record) error {
		intents, held = append(intents, *rec.Intent), append(held, rec.Types&types)
		return nil
	}))
	return intents, held
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func same[T comparable](t testing.TB, what string, got []T, want ...T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// refused checks an error's status and words, and that it shows no token.
func refused(t testing.TB, err error, code int, words string) {
	t.Helper()
	problem, ok := errors.AsType[*api.Error](err)
	if !ok || problem.Code != code || !strings.Contains(problem.Message, words) || strings.Contains(problem.Message, "ghp_") {
		t.Errorf("got %#v, want %d with %q", err, code, words)
	}
}

func slowly(*http.Request) error {
	time.Sleep(time.Second)
	return nil
}
