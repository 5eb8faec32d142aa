package proxy

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/sha256"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

func zipped(text string) string {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	_, _ = io.WriteString(z, text)
	z.Close()
	return b.String()
}

func noise(size int64) io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }

func digestOf(r io.Reader) string {
	sum := sha256.New()
	n, err := io.Copy(sum, r)
	return fmt.Sprintf("%d %x %v", n, sum.Sum(nil), err)
}

func flush(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	w.(http.Flusher).Flush()
}

func TestRequestGoesUpstreamAsSent(t *testing.T) {
	g := start(t, setup{})
	w := g.secure("api.github.com:443", "api.github.com")
	for _, uri := range []string{"/repos/o/r/labels/a%2fb?q=x;y+z&e=", "/repos/o/r/{x}|ü?", "//repos/o/r/../x", "/repos/o/r/%41"} {
		r := w.ask("GET "+uri, "api.github.com", "Authorization: token "+ada, "X-Forwarded-For: 192.0.2.1", "X-Two: a", "X-Two: b",
			"X-Ratelord-Agent: a", "Connection: X-Hop", "X-Hop: 1", "Keep-Alive: 5", "Proxy-Authorization: Basic YTpi", "Upgrade: websocket")
		want(t, "decision", r.header.Get("X-Ratelord-Decision"), event.Approve)
		all := g.github.Requests()
		got := all[len(all)-1]
		want(t, "URI", got.URI, uri)
		want(t, "headers", fmt.Sprint(got.Header), fmt.Sprint(http.Header{"Authorization": {"token " + ada}, "X-Forwarded-For": {"192.0.2.1"}, "X-Two": {"a", "b"}}))
	}
}

func TestAnswerComesBackAsSent(t *testing.T) {
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := start(t, setup{})
		body := zipped("<html>")
		g.handle("/repos/", func(w http.ResponseWriter, _ *http.Request) {
			clear(w.Header())
			maps.Copy(w.Header(), http.Header{"Date": nil, "Content-Type": nil, "Content-Encoding": {"gzip"}, "X-Two": {"a", "b"},
				"Location": {apiURL + "/repositories/1"}, "Proxy-Authenticate": {"Basic"}})
			w.WriteHeader(http.StatusMovedPermanently)
			_, _ = io.WriteString(w, body)
		})
		r := g.via(g.clientFor("", h2), apiURL+"/repos/o/r")
		wantStatus(t, r, http.StatusMovedPermanently)
		want(t, "body", r.body, body)
		relay.DropOwnHeaders(r.header)
		want(t, "headers", fmt.Sprint(r.header), fmt.Sprint(http.Header{"Content-Encoding": {"gzip"}, "X-Two": {"a", "b"},
			"Location": {apiURL + "/repositories/1"}, "Content-Length": {fmt.Sprint(len(body))}}))
	})
}

func TestPragmaGainsNoCacheControl(t *testing.T) {
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := start(t, setup{})
		g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) {
			relay.DropMadeUpNoCache(r.Header) // this server is Go's too
			w.Header()["Pragma"], w.Header()["Cache-Control"] = r.Header["Pragma"], r.Header["Cache-Control"]
		})
		for control, wanted := range map[string]string{"Cache-Control:": "", "Cache-Control: no-cache": "no-cache"} {
			r := g.via(g.clientFor("", h2), apiURL+"/repos/o/r", "Pragma: no-cache", control)
			relay.DropMadeUpNoCache(r.header)
			want(t, "there and back", r.header.Get("Pragma")+"|"+r.header.Get("Cache-Control"), "no-cache|"+wanted)
		}
	})
}

func TestBodilessAnswersLeaveNoStrayBytes(t *testing.T) {
	g := start(t, setup{})
	g.handle("/repos/o/r/", func(w http.ResponseWriter, r *http.Request) {
		status := map[string]int{"head": 200, "empty": 204, "same": 304}[strings.TrimPrefix(r.URL.Path, "/repos/o/r/")]
		if status != http.StatusNoContent {
			w.Header().Set("Content-Length", "77")
		}
		w.WriteHeader(status)
	})
	g.github.Put("/repos/o/next", standin.Page{Body: `{"a":1}`})
	w := g.secure("api.github.com:443", "api.github.com")
	head := w.ask("HEAD /repos/o/r/head", "api.github.com", "User-Agent: t")
	wantStatus(t, head, 200)
	want(t, "HEAD's length", head.header.Get("Content-Length"), "77")
	wantStatus(t, w.ask("GET /repos/o/r/empty", "api.github.com", "User-Agent: t"), 204)
	wantStatus(t, w.ask("GET /repos/o/r/same", "api.github.com", "User-Agent: t", `If-None-Match: "x"`), 304)
	want(t, "the next body", w.ask("GET /repos/o/next", "api.github.com", "User-Agent: t").body, `{"a":1}`)
	want(t, "stray bytes", w.in.Buffered(), 0)
}

// bareURL leads to the handler of startBare.
const bareURL = "https://example.com/api/v3/repos/o/r/"

// startBare governs a plain HTTP/1.1 server, for what the stand-in is too well-behaved to do.
func startBare(t *testing.T, h http.HandlerFunc) *rig {
	routes := http.NewServeMux()
	routes.Handle("/api/v3/repos/", h)
	s := httptest.NewTLSServer(routes)
	t.Cleanup(s.Close)
	return start(t, setup{proxy: func(o *Options) { o.Hosts = []string{"example.com"} }, upstream: func(o *upstream.Options) {
		o.ConnectTo = s.Listener.Addr().String()
		want(t, "writing the root", os.WriteFile(o.CAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}), 0o600), nil)
	}})
}

func TestSilentRepeatOfAReadIsCharged(t *testing.T) {
	var arrivals atomic.Int32
	g := startBare(t, func(http.ResponseWriter, *http.Request) {
		if arrivals.Add(1) == 2 {
			panic(http.ErrAbortHandler)
		}
	})
	want(t, "once", g.usage(g.via(g.client, bareURL+"a")).Cost, 1)
	want(t, "twice", g.usage(g.via(g.client, bareURL+"b")).Cost, 2)
}

func TestWriteIsWithdrawnWhileConnecting(t *testing.T) {
	silent := must(net.Listen("tcp", "127.0.0.1:0"))
	defer silent.Close()
	g := start(t, setup{upstream: connectTo(silent.Addr().String())})
	w := g.secure("api.github.com:443", "api.github.com")
	w.send("POST /app/installations/1/access_tokens", "api.github.com", jwt)
	defer must(silent.Accept()).Close()
	w.Close()
	want(t, "outcome", g.awaitRecords(1, event.UsageObserved, "/app/").Usage.Outcome, event.Unsent)
}

func TestQueryIsRepeatedAndAMutationNever(t *testing.T) {
	for body, times := range map[string]int{query: 2, `{"query":"mutation { a }"}`: 1} {
		g := start(t, setup{})
		wantStatus(t, g.post("/graphql", query), http.StatusOK)
		g.handle("/graphql", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
		wantStatus(t, g.post("/graphql", body), http.StatusBadGateway)
		want(t, body, g.sent("/graphql")-1, times)
	}
}

func TestAnswersStreamAndTrailersPass(t *testing.T) {
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := start(t, setup{})
		seen := make(chan struct{})
		g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			w.Header().Set("Trailer", "X-Echo")
			flush(w, "first")
			<-seen
			flush(w, "second")
			w.Header().Set("X-Echo", fmt.Sprint(r.Trailer))
		})
		req := newRequest(t.Context(), http.MethodPost, apiURL+"/repos/o/r/x", noise(10))
		req.Trailer = http.Header{"X-Sum": {"7"}, "X-Ratelord-Agent": {"late"}}
		res := must(g.clientFor("", h2).Do(req)) //nolint:bodyclose // toReply does
		must(io.ReadFull(res.Body, make([]byte, len("first"))))
		close(seen)
		r := toReply(res, nil)
		want(t, "the rest", r.body, "second")
		want(t, "trailers", fmt.Sprint(r.trailer), "map[X-Echo:[map[X-Sum:[7]]]]")
	})
}

func TestBrokenAnswerBreaksTheStream(t *testing.T) {
	t.Parallel()
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := start(t, setup{proxy: func(o *Options) { o.Timeout = time.Second }})
		g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("ETag", `"1"`)
			flush(w, `{"half":`)
			if strings.HasSuffix(r.URL.Path, "stalls") {
				<-r.Context().Done()
			}
			panic(http.ErrAbortHandler)
		})
		for _, path := range []string{"/repos/o/breaks", "/repos/o/stalls"} {
			if r := g.via(g.clientFor("", h2), apiURL+path); r.err == nil {
				t.Errorf("half an answer passed for a whole one: %v", r)
			}
		}
		want(t, "entries", g.proxy.Stats().CacheEntries, 0)
	})
}

func TestUpstreamFailuresAreToldApart(t *testing.T) {
	t.Parallel()
	const path = "/repos/o/r?code=very-private"
	check := func(t *testing.T, g *rig, outcome event.Outcome, cost float64, words string) {
		t.Helper()
		r := g.get(path)
		wantStatus(t, r, http.StatusBadGateway, "api.github.com", words)
		want(t, "outcome", g.usage(r).Outcome, outcome)
		want(t, "cost", g.usage(r).Cost, cost)
		if strings.Contains(r.body+g.logged(), "very-private") {
			t.Errorf("the query shows in %v or %s", r, g.logged())
		}
	}
	t.Run("down", func(t *testing.T) {
		l := must(net.Listen("tcp", "127.0.0.1:0"))
		defer l.Close()
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				conn.Close()
			}
		}()
		check(t, start(t, setup{upstream: func(o *upstream.Options) { o.ConnectTo = l.Addr().String() }}), event.Failed, 0, "--upstream-proxy")
	})
	t.Run("untrusted", func(t *testing.T) {
		g := start(t, setup{upstream: func(o *upstream.Options) { o.CAFile = "" }})
		check(t, g, event.Failed, 0, "--upstream-ca")
		want(t, "requests", g.sent("/"), 0)
	})
	t.Run("resets", func(t *testing.T) {
		g := start(t, setup{})
		g.github.Set(func(o *standin.Options) { o.Latency = 100 * time.Millisecond })
		var warm sync.WaitGroup
		for i := range 8 {
			warm.Go(func() { g.get(fmt.Sprint("/idle/connection/", i)) })
		}
		warm.Wait()
		g.handle("/repos/", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
		check(t, g, event.Lost, 2, "did not answer")
		want(t, "times sent", g.sent("/repos/"), 2)
	})
	t.Run("hangs", func(t *testing.T) {
		g := start(t, setup{proxy: func(o *Options) { o.Timeout = time.Second }})
		g.stall("/repos/")
		check(t, g, event.Lost, 1, "nothing came for 1s")
	})
}

func TestWriteIsNeverSentTwice(t *testing.T) {
	g := start(t, setup{})
	g.handle("/repos/o/dies", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	for i, body := range []string{"", "{}"} {
		wantStatus(t, g.post("/repos/o/warm", ""), http.StatusCreated) // Go repeats only on a connection that it has used
		r := g.post("/repos/o/dies", body, "Idempotency-Key: k")
		wantStatus(t, r, http.StatusBadGateway, "may have taken effect")
		want(t, "times sent", g.sent("/repos/o/dies"), i+1)
		want(t, "the header", g.github.RequestsTo("/repos/o/dies")[i].Header.Get("Idempotency-Key"), "k")
	}
}

func TestClientThatLeftDuringAHoldIsNeverServed(t *testing.T) {
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := start(t, setup{rules: rule("repo:o/held", "true", "shape, params: {wait_seconds: 60}")})
		ctx, leave := context.WithCancel(t.Context())
		done := later(func() reply {
			return do(g.clientFor("", h2), newRequest(ctx, http.MethodPost, apiURL+"/repos/o/held/issues", noise(100_000), "X-Ratelord-Max-Wait: 99"))
		})
		g.awaitRecords(1, event.IntentSubmitted, "/repos/o/held")
		leave()
		<-done
		g.await("the handler to return", func() bool { return g.proxy.active.Load() == 0 })
		want(t, "requests", g.sent("/repos/"), 0)
	})
}

func TestClientLeavingEndsAReadButNotAWrite(t *testing.T) {
	for method, outcome := range map[string]event.Outcome{http.MethodGet: event.Abandoned, http.MethodDelete: event.Answered} {
		g := start(t, setup{})
		release := g.stall("/repos/")
		w := g.secure("api.github.com:443", "api.github.com")
		w.send(method+" /repos/o/r/x", "api.github.com", "User-Agent: t")
		g.awaitSent(1, "/repos/")
		w.Close()
		if outcome == event.Answered {
			time.AfterFunc(100*time.Millisecond, release) // time enough to be cancelled wrongly
		}
		usage := g.awaitRecords(1, event.UsageObserved, "/repos/").Usage
		want(t, method+" outcome", usage.Outcome, outcome)
		want(t, method+" cost", usage.Cost, 1)
	}
}

func TestStalledClientIsDropped(t *testing.T) {
	t.Parallel()
	g := start(t, setup{proxy: func(o *Options) { o.Timeout = 500 * time.Millisecond }})
	g.handle("/repos/", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.Copy(w, noise(1<<30)) })
	wantStatus(t, g.secure("api.github.com:443", "api.github.com").ask("POST /repos/o/r", "api.github.com", "Content-Length: 9"), 400, "stalled")
	wantStatus(t, g.dial().ask("POST /repos/o/r", g.addr, "Content-Length: 9", "X-Ratelord-Cost: unread"), 400, "Cost")
	want(t, "requests", g.sent("/repos/"), 0)
	g.secure("api.github.com:443", "api.github.com").send("GET /repos/o/r", "api.github.com", "User-Agent: t")
	g.awaitSent(1, "/repos/")
	g.await("the client that reads nothing to be dropped", func() bool { return g.proxy.active.Load() == 0 })
}

func TestSizeLimits(t *testing.T) {
	g := start(t, setup{})
	w := g.secure("api.github.com:443", "api.github.com")
	want(t, "huge header", w.ask("GET /", "api.github.com", "X-Big: "+strings.Repeat("x", maxHeaderBytes+5000)).status, http.StatusRequestHeaderFieldsTooLarge)
	wantStatus(t, g.post("/graphql", `{"query":"`+strings.Repeat("{a", 500)+strings.Repeat("}", 500)+`"}`), http.StatusBadRequest)
	want(t, "requests", g.sent("/graphql"), 0)

	g.proxy.relay.Memory.Used.Add(relay.MemoryBudget)
	defer g.proxy.relay.Memory.Used.Add(-relay.MemoryBudget)
	padded := `{"query":"{viewer{id}}"}` + strings.Repeat(" ", 2*relay.SmallBuffer)
	want(t, "a query read from disk is a write", g.intent(g.post("/graphql", padded)).Write, false)
	wantStatus(t, g.post("/graphql", `{"query":"{viewer{id}}"}`), http.StatusOK)
	wantStatus(t, g.post("/repos/o/r/x", padded), http.StatusCreated)
}

// faulty is a governor with another Decide.
type faulty struct {
	Governor
	decide func(context.Context, *event.Intent) (*event.Verdict, error)
}

func (f faulty) Decide(ctx context.Context, in *event.Intent) (*event.Verdict, error) {
	return f.decide(ctx, in)
}

func TestLedgerFailureSendsNothing(t *testing.T) {
	g := start(t, setup{proxy: func(o *Options) {
		o.Governor = faulty{o.Governor, func(context.Context, *event.Intent) (*event.Verdict, error) {
			return nil, errors.New("the disk is full")
		}}
	}})
	wantStatus(t, g.get("/repos/o/r"), http.StatusServiceUnavailable, "the disk is full", "--fail-open")
	want(t, "requests", g.sent("/repos/"), 0)
}

// panickyWriter stands for any bug between a verdict and its settlement.
type panickyWriter struct{ http.ResponseWriter }

func (panickyWriter) EnableFullDuplex() error { panic("a bug") }

func TestPanicIsSettledAndLogged(t *testing.T) {
	g := start(t, setup{})
	req := httptest.NewRequest(http.MethodPut, "http://api.github.com/repos/o/r/assets", noise(1<<30))
	req = req.WithContext(connContext(t.Context(), &clientConn{from: &listener{}}))
	req.ContentLength = 1 << 30
	func() {
		defer func() { want(t, "what the server gets", recover(), any(http.ErrAbortHandler)) }()
		g.proxy.serveHTTP(panickyWriter{httptest.NewRecorder()}, req)
	}()
	want(t, "outcome", g.awaitRecords(1, event.UsageObserved, "/repos/").Usage.Outcome, event.Unsent)
	want(t, "logged", strings.Contains(g.logged(), "a bug"), true)
}

func TestShutdownFinishesWhatIsInFlight(t *testing.T) {
	t.Parallel()
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := start(t, setup{})
		idle, _ := g.connect("github.com:443")
		release := g.stall("/repos/")
		answer := later(func() reply { return g.via(g.clientFor("", h2), apiURL+"/repos/o/r") })
		g.awaitSent(1, "/repos/")
		stopped := make(chan error)
		go func() { stopped <- g.proxy.Shutdown(t.Context()) }()
		<-g.proxy.intercepted.closed
		release()
		wantStatus(t, <-answer, http.StatusOK)
		want(t, "Shutdown", <-stopped, nil)
		_, err := idle.in.ReadByte()
		want(t, "the idle tunnel", err, io.EOF)
	})
}

func TestShutdownCutsOffAndSettles(t *testing.T) {
	g := start(t, setup{})
	g.stall("/repos/")
	answer := later(func() reply { return g.post("/repos/o/r/x", "{}") })
	g.awaitSent(1, "/repos/")
	ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
	defer cancel()
	want(t, "Shutdown", g.proxy.Shutdown(ctx), context.DeadlineExceeded)
	want(t, "settled by then", len(g.recorded(event.UsageObserved, "/repos/")), 1)
	want(t, "the client sees a failure", (<-answer).err != nil, true)
}

// BenchmarkRelay times client, proxy and stand-in together; profile it to see the proxy's part.
func BenchmarkRelay(b *testing.B) {
	g := start(b, setup{github: standin.Options{Quotas: map[string]standin.Quota{"core": {Limit: 1e8}}}})
	body := strings.Repeat("x", 2048)
	g.handle("/repos/", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) })
	var n atomic.Int64
	b.ReportAllocs()
	b.SetParallelism(16)
	b.RunParallel(func(pb *testing.PB) {
		for pb.Next() {
			if r := g.get(fmt.Sprint("/repos/o/r/issues/", n.Add(1))); r.status != http.StatusOK {
				b.Error(r)
			}
		}
	})
}
