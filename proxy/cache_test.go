package proxy

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/cache"
	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const runPath = "/repos/o/r/actions/runs/1"

func (g *rig) charged(prefix string) (sum int) {
	for _, r := range g.github.RequestsTo(prefix) {
		sum += r.Cost
	}
	return sum
}

func TestPollingIsFreeAndFresh(t *testing.T) {
	t.Parallel()
	g := start(t, setup{})
	g.github.Put(runPath, standin.Page{Body: `{"status":"queued"}`})
	first := g.get(runPath)
	want(t, "the first revalidation is expected to be free", g.intent(g.get(runPath)).LikelyFree, false)
	g.github.Spend("ada", "core", 10)
	var r reply
	for range 1000 {
		r = g.get(runPath)
	}
	want(t, "answer", fmt.Sprint(r.status, r.body, r.cache(), r.header.Get("ETag")), fmt.Sprint(200, first.body, event.CacheRevalidated, first.header.Get("ETag")))
	want(t, "charged", g.charged(runPath), 1)
	want(t, "remaining", r.header.Get("X-RateLimit-Remaining"), strconv.Itoa(g.github.Remaining("ada", "core")))
	want(t, "expected to be free", g.intent(r).LikelyFree, true)
	want(t, "cost and saving", [2]float64{g.usage(r).Cost, g.usage(r).Saved}, [2]float64{0, 1})

	for i := range 4 {
		g.github.Put(runPath, standin.Page{Body: strconv.Itoa(i)})
		r = g.get(runPath)
		want(t, "a change", r.body, strconv.Itoa(i))
	}
	want(t, "expected to be free once it keeps changing", g.intent(r).LikelyFree, false)
}

func TestTwentyAgentsPollFiftyURLs(t *testing.T) {
	t.Parallel()
	const agents, urls, rounds = 20, 50, 5
	g := start(t, setup{})
	var versions [urls]int
	path := func(i int) string { return fmt.Sprint("/repos/o/r/pulls/", i) }
	for round := range rounds {
		for i := range urls {
			if round == 0 || i%10 == round { // a tenth change between rounds
				versions[i]++
				g.github.Put(path(i), standin.Page{Body: strconv.Itoa(versions[i])})
			}
		}
		var wg sync.WaitGroup
		for agent := range agents {
			wg.Go(func() {
				for n := range urls {
					i := (n + 7*agent) % urls
					want(t, path(i), g.get(path(i), fmt.Sprint("X-Ratelord-Agent: a", agent)).body, strconv.Itoa(versions[i]))
				}
			})
		}
		wg.Wait()
	}
	cost, asked := g.github.Charged("ada", "core"), agents*urls*rounds
	t.Logf("%d polls cost %d: %.1f%% less", asked, cost, 100-100*float64(cost)/float64(asked))
	want(t, "at least 95% less", cost*20 <= asked, true)
}

func TestCacheKeepsCallersAndVariantsApart(t *testing.T) {
	g := start(t, setup{})
	// This server's ETag ignores the request, so only the cache can keep these apart.
	varying := []string{"Authorization", "Accept", "Accept-Encoding", "X-GitHub-Api-Version", "X-Flavour", "Cookie"}
	describe := func(h http.Header) (s string) {
		for _, name := range varying {
			s += h.Get(name) + "|"
		}
		return s + strconv.FormatBool(strings.Contains(h.Get("User-Agent"), "curl"))
	}
	g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		w.Header().Set("Vary", "x-flavour")
		if r.Header.Get("If-None-Match") != "" {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		_, _ = io.WriteString(w, describe(r.Header))
	})
	for _, header := range []string{"Authorization: token " + standin.Token("ada", 2), "Authorization:", "Accept: diff", "Accept-Encoding: gzip",
		"X-GitHub-Api-Version: 2026-03-10", "X-Flavour: mint", "Cookie: a=b", "User-Agent: curl/8"} {
		for _, headers := range [][]string{nil, {header}, {header}} {
			want(t, header, g.get("/repos/o/r", headers...).body, describe(newRequest(t.Context(), "GET", "/", nil, headers...).Header))
		}
		want(t, header+" is cached too", g.get("/repos/o/r", header).cache(), event.CacheRevalidated)
	}
	for _, header := range []string{"Range: bytes=0-1", "Cache-Control: no-store"} {
		want(t, header, g.get("/repos/o/r", header).cache(), "")
	}
}

func TestGoodTokensAnswerReachesNoOtherCaller(t *testing.T) {
	g := start(t, setup{github: standin.Options{Latency: 30 * time.Millisecond}})
	for range 2 {
		good := later(func() reply { return g.get("/user") })
		bad := later(func() reply { return g.get("/user", "Authorization: token "+standin.Token(standin.BadOwner, 1)) })
		none := later(func() reply { return g.get("/user", "Authorization:") })
		want(t, "statuses", [3]int{(<-good).status, (<-bad).status, (<-none).status}, [3]int{200, 401, 401})
	}
}

func TestClientsOwnValidators(t *testing.T) {
	g := start(t, setup{})
	g.github.Put(runPath, standin.Page{Body: "old"})
	old := "If-None-Match: " + g.get(runPath).header.Get("ETag")
	wantStatus(t, g.get(runPath, old), http.StatusNotModified)
	want(t, "expected to be free", g.intent(g.get(runPath, old)).LikelyFree, true)
	g.github.Put(runPath, standin.Page{Body: "new"})
	want(t, "the cache's copy", g.get(runPath).body, "new")
	want(t, "with the old validator", g.get(runPath, old).body, "new")

	g.github.Put(runPath, standin.Page{Body: "newer"})
	direct := g.via(&http.Client{Transport: g.github.Transport()}, apiURL+runPath)
	wantStatus(t, g.get(runPath, "If-None-Match: "+direct.header.Get("ETag")), http.StatusNotModified)
	want(t, "after a 304 for a body that only the client has", g.get(runPath).body, "newer")
}

func TestNewLastPageShows(t *testing.T) {
	for _, encoding := range []string{"identity", "gzip"} {
		g := start(t, setup{})
		g.github.Put("/repos/o/r/pulls", standin.Page{Items: items(30)})
		for range 2 {
			want(t, "next page", nextPage(g.get("/repos/o/r/pulls", "Accept-Encoding: "+encoding).header), "")
		}
		g.github.Put("/repos/o/r/pulls", standin.Page{Items: items(31)})
		next := nextPage(g.get("/repos/o/r/pulls", "Accept-Encoding: "+encoding).header)
		want(t, "the new page", g.via(g.client, next).body, `[{"id":30}]`)
		want(t, "a last page with room", g.via(g.client, next).cache(), event.CacheRevalidated)
	}
}

func TestOldLimitHeadersAreNeverReplayed(t *testing.T) {
	g := start(t, setup{})
	g.github.Put(runPath, standin.Page{Body: "{}"})
	want(t, "has limits", g.get(runPath).header.Get("X-RateLimit-Remaining") != "", true)
	g.github.Set(func(o *standin.Options) { o.NoLimits = true })
	r := g.get(runPath)
	want(t, "cache and limits", r.cache()+r.header.Get("X-RateLimit-Remaining"), event.CacheRevalidated)
	want(t, "limits recorded", len(g.record(event.UsageObserved, r).Limits), 0)
}

func TestWhatIsNotStored(t *testing.T) {
	g := start(t, setup{})
	for name, h := range map[string]http.HandlerFunc{
		"an error":  func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNotFound) },
		"no-store":  func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Cache-Control", "no-store") },
		"Vary: *":   func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Vary", "*") },
		"a cookie":  func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Set-Cookie", "a=b") },
		"no ETag":   func(w http.ResponseWriter, _ *http.Request) { w.Header().Del("ETag") },
		"too large": func(w http.ResponseWriter, _ *http.Request) { _, _ = io.Copy(w, noise(cache.MaxBody+1)) },
	} {
		g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("ETag", `"1"`)
			h(w, r)
		})
		want(t, name+": error", g.get("/repos/o/r").err, nil)
		want(t, name+": entries", g.proxy.Stats().CacheEntries, 0)
	}
}

func TestCacheIsBoundedOrOff(t *testing.T) {
	for _, size := range []int64{0, 1 << 20} {
		g := start(t, setup{proxy: func(o *Options) { o.CacheBytes = size }})
		body := strings.Repeat("x", 100_000)
		g.github.Put(runPath, standin.Page{Body: body})
		g.get(runPath)
		r := g.get(runPath)
		want(t, "whole, and from the cache", [2]bool{r.body == body, r.cache() == event.CacheRevalidated}, [2]bool{true, size > 0})
		for i := range 30 {
			g.get(fmt.Sprint(runPath, "?", i))
		}
		if got := g.proxy.Stats().CacheBytes; got > size || got < size/2 {
			t.Errorf("a cache of %d bytes holds %d", size, got)
		}
	}
}

func TestRotatedTokenReusesTheBody(t *testing.T) {
	for _, client := range []string{"Accept-Encoding: identity", "Accept-Encoding: gzip", "User-Agent: curl/8"} {
		g := start(t, setup{})
		g.github.Put(runPath, standin.Page{Body: `{"a":1}`})
		first := g.get(runPath, g.mint("7"), client)
		rotated := g.mint("7")
		r := g.get(runPath, rotated, client)
		want(t, client, r.body+r.cache(), first.body+event.CacheRevalidated)
		wantStatus(t, g.get(runPath, rotated, client, "If-None-Match: "+r.header.Get("ETag")), http.StatusNotModified)
		want(t, "charged", g.charged(runPath), 1)

		wantStatus(t, g.get(runPath, "Authorization: token ghs_"+strings.Repeat("x", 36), client), http.StatusUnauthorized)
		g.github.Put(runPath, standin.Page{Body: `{"a":2}`})
		want(t, "a wrong guess", g.get(runPath, g.mint("7"), client).cache(), event.CacheMiss)
	}
}

// gather keeps a call out, so that the next equal read leads and waits for followers until depart is called.
func (g *rig) gather(method, path, body string) (depart func()) {
	g.proxy.governed.Cache.GatherFor, g.proxy.governed.Cache.ShareFor = patience, patience
	g.stall(path)
	ctx, leave := context.WithCancel(g.t.Context())
	go do(g.client, newRequest(ctx, method, apiURL+path, strings.NewReader(body)))
	g.awaitSent(1, path)
	g.handle("/nothing", nil)
	return leave
}

// follow starts n reads behind the leader that gather waits for, and returns once all have joined its flight.
func (g *rig) follow(n int, path string, call func() reply) (replies []<-chan reply) {
	g.t.Helper()
	g.awaitRecords(2, event.IntentDecided, path)
	time.Sleep(20 * time.Millisecond) // for the leader to act on its verdict
	before := len(g.recorded(event.IntentDecided, path))
	for range n {
		replies = append(replies, later(call))
	}
	want(g.t, "shared", g.awaitRecords(before+n, event.IntentDecided, path).Intent.Shared, true)
	return replies
}

func TestReadNeverSharesAnEarlierCall(t *testing.T) {
	g := start(t, setup{})
	g.stall(runPath)
	go g.get(runPath)
	g.awaitSent(1, runPath)
	g.handle(runPath, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "pushed") })
	r := g.get(runPath)
	want(t, "while the earlier call hangs", r.body+r.cache(), "pushed"+event.CacheMiss)
}

func TestFollowerGoesAloneIfItsFlightHangs(t *testing.T) {
	g := start(t, setup{})
	depart := g.gather(http.MethodGet, runPath, "")
	g.proxy.governed.Cache.ShareFor = 500 * time.Millisecond
	g.handle(runPath, func(_ http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Request-Id") == "" {
			<-r.Context().Done()
		}
	})
	go g.get(runPath)
	follower := g.follow(1, runPath, func() reply { return g.get(runPath, "X-Request-Id: 1") })[0]
	depart()
	want(t, "its own answer", (<-follower).cache(), event.CacheMiss)
}

func TestLeaderThatLeftBeforeSendingIsNotSent(t *testing.T) {
	g := start(t, setup{})
	g.gather(http.MethodGet, runPath, "")
	ctx, leave := context.WithCancel(t.Context())
	go do(g.client, newRequest(ctx, http.MethodGet, apiURL+runPath, nil, "X-Request-Id: 1"))
	follower := g.follow(1, runPath, func() reply { return g.get(runPath) })[0]
	leave()
	want(t, "the follower's own answer", (<-follower).cache(), event.CacheMiss)
	for _, sent := range g.github.RequestsTo(runPath) {
		want(t, "sent for the leader", sent.Header.Get("X-Request-Id"), "")
	}
}

func TestShortLivedLinksAreNeverReplayed(t *testing.T) {
	g := start(t, setup{})
	var pass atomic.Int32
	g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Set("ETag", `"blob"`); r.Header.Get("If-None-Match") != "" {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		fmt.Fprintf(w, `{"download_url":"https://raw.githubusercontent.com/o/r/main/a?token=PASS%d"}`, pass.Add(1))
	})
	for _, link := range []string{"PASS1", "PASS2"} {
		want(t, link, strings.Contains(g.get("/repos/o/r/contents/a").body, link), true)
	}
}

func TestLeadersLeavingFailsNoOne(t *testing.T) {
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := start(t, setup{})
		body := strings.Repeat("x", 500_000)
		g.github.Put(runPath, standin.Page{Body: body})
		depart := g.gather(http.MethodGet, runPath, "")
		release := g.stall(runPath)
		ctx, leave := context.WithCancel(t.Context())
		leader := later(func() reply { return do(g.clientFor("", h2), newRequest(ctx, http.MethodGet, apiURL+runPath, nil)) })
		followers := g.follow(4, runPath, func() reply { return g.get(runPath) })
		depart()
		g.awaitSent(2, runPath)
		leave()
		<-leader
		time.AfterFunc(50*time.Millisecond, release) // time enough to be cancelled wrongly
		for _, follower := range followers {
			r := <-follower
			want(t, "whole", r.body == body, true)
			want(t, "usage", fmt.Sprint(*g.usage(r)), fmt.Sprint(event.Usage{Outcome: event.Unsent, Status: 200, Cache: event.CacheCoalesced, Saved: 1}))
		}
		want(t, "requests", g.sent(runPath), 2)
	})
}

func TestSlowLeaderHoldsNoOneUp(t *testing.T) {
	t.Parallel()
	g := start(t, setup{})
	body := strings.Repeat("x", cache.MaxBody)
	g.github.Put(runPath, standin.Page{Body: body})
	depart := g.gather(http.MethodGet, runPath, "")
	stuck := g.clientFor("", true)
	stuck.Transport.(*http.Transport).HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10}
	unread := make(chan *http.Response)
	go func() { unread <- must(stuck.Do(newRequest(t.Context(), http.MethodGet, apiURL+runPath, nil))) }() //nolint:bodyclose // toReply does
	follower := g.follow(1, runPath, func() reply { return g.get(runPath) })[0]
	depart()
	want(t, "the follower's body", (<-follower).body == body, true)
	want(t, "the leader's body", toReply(<-unread, nil).body == body, true)
}

func TestFollowerGoesAloneIfItsFlightFails(t *testing.T) {
	for name, first := range map[string]http.HandlerFunc{
		"reset":     func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"cut short": func(w http.ResponseWriter, _ *http.Request) { flush(w, "half"); panic(http.ErrAbortHandler) },
		"500":       func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) },
		"too large": func(w http.ResponseWriter, _ *http.Request) { _, _ = io.Copy(w, noise(cache.MaxBody+1)) },
		"varies":    func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Vary", "X-Request-Id") },
	} {
		g := start(t, setup{})
		depart := g.gather(http.MethodGet, runPath, "")
		g.handle(runPath, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("X-Request-Id") != "" {
				_, _ = io.WriteString(w, "its own")
				return
			}
			first(w, r)
		})
		leader := later(func() reply { return g.get(runPath) })
		follower := g.follow(1, runPath, func() reply { return g.get(runPath, "X-Request-Id: mint") })[0]
		depart()
		r := <-follower
		want(t, name, r.body, "its own")
		want(t, name+": the new intent's cost", g.intent(r).Cost, 1)
		<-leader
	}
}

func TestQueriesShareAFlightAndMutationsNever(t *testing.T) {
	g := start(t, setup{rules: rule("global", "agent.id == 'barred'", "deny")})
	depart := g.gather(http.MethodPost, "/graphql", query)
	release := g.stall("/graphql")
	replies := []<-chan reply{later(func() reply { return g.post("/graphql", query) })}
	g.awaitRecords(2, event.IntentDecided, "/graphql")
	wantStatus(t, g.post("/graphql", query, "X-Ratelord-Agent: barred"), http.StatusForbidden)
	replies = append(replies, g.follow(5, "/graphql", func() reply { return g.post("/graphql", query) })...)
	for _, body := range []string{`{"query":"{ viewer { id } }"}`, `{"query":"mutation { a }"}`, `{"query":"mutation { a }"}`} {
		replies = append(replies, later(func() reply { return g.post("/graphql", body) }))
	}
	depart()
	g.awaitSent(5, "/graphql")
	release()
	for _, r := range replies {
		wantStatus(t, <-r, http.StatusOK)
	}
	want(t, "requests", g.sent("/graphql"), 5)
}

func TestNoFlightIsSharedAcrossAWrite(t *testing.T) {
	g := start(t, setup{})
	const comments = "/repos/o/r/issues/1/comments"
	var written atomic.Bool
	arrived, writeGate, readGate := make(chan struct{}), make(chan struct{}), make(chan struct{})
	g.handle(comments, func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.Method == http.MethodPost:
			<-writeGate
			written.Store(true)
		case written.Load():
			_, _ = io.WriteString(w, "after")
		default:
			arrived <- struct{}{}
			<-readGate
		}
	})
	before := later(func() reply { return g.get(comments) })
	<-arrived
	write := later(func() reply { return g.post(comments, "{}", "Authorization: token "+standin.Token("ada", 2)) })
	g.awaitSent(2, comments)
	during := later(func() reply { return g.get(comments) })
	<-arrived
	close(writeGate)
	<-write
	want(t, "a read after the write", g.get(comments).body, "after")
	close(readGate)
	want(t, "the earlier reads", (<-before).cache()+(<-during).cache(), "missmiss")
}

func TestMaxStaleTakesACopyInsteadOfAWait(t *testing.T) {
	g := start(t, setup{rules: rule("agent:poller", "true", "shape, params: {wait_seconds: 30}")})
	poll := func(control string) reply {
		return g.post("/graphql", query, "X-Ratelord-Agent: poller", noWait, "Cache-Control: "+control)
	}
	fresh := g.post("/graphql", query)
	r := poll("max-stale=600")
	want(t, "copy", r.body+r.cache(), fresh.body+event.CacheStale)
	want(t, "has an age and no limits", r.header.Get("Age") != "" && r.header.Get("X-RateLimit-Remaining") == "", true)
	want(t, "with nothing to wait for", g.post("/graphql", query, "Cache-Control: max-stale").cache(), event.CacheMiss)
	for _, control := range []string{"private", "max-stale=0", "max-stale, no-cache"} {
		wantStatus(t, poll(control), http.StatusForbidden)
	}

	g.post("/repos/o/r/labels", "{}")
	wantStatus(t, poll("max-stale"), http.StatusForbidden)

	g.handle("/graphql", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"data":null,"errors":[{"message":"oops"}]}`)
	})
	g.post("/graphql", query)
	wantStatus(t, poll("max-stale"), http.StatusForbidden)
}

func TestDegradeServesACopyUnlessAWriteOvertakesIt(t *testing.T) {
	var afterVerdict atomic.Pointer[func()]
	g := start(t, setup{rules: rule("agent:poller", "true", "degrade, params: {max_age: 600}"), proxy: func(o *Options) {
		inner := o.Governor
		o.Governor = faulty{inner, func(ctx context.Context, in *event.Intent) (*event.Verdict, error) {
			v, err := inner.Decide(ctx, in)
			if f := afterVerdict.Swap(nil); f != nil {
				(*f)()
			}
			return v, err
		}}
	}})
	g.get("/repos/o/untagged")
	want(t, "degraded", g.get("/repos/o/untagged", "X-Ratelord-Agent: poller").cache(), event.CacheStale)
	afterVerdict.Store(new(func() { g.post("/repos/o/r/labels", "{}") }))
	want(t, "overtaken", g.get("/repos/o/untagged", "X-Ratelord-Agent: poller").cache(), event.CacheMiss)
}

func TestAnEmptyETagConfirmsNothing(t *testing.T) {
	for _, tag := range []string{`W/""`, `""`} {
		g := start(t, setup{})
		g.handle("/notifications", func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("ETag", tag)
			if r.Header["If-None-Match"] != nil {
				w.WriteHeader(http.StatusNotModified)
				return
			}
			fmt.Fprint(w, g.sent("/notifications"))
		})
		first := g.get("/notifications").body
		want(t, "the inbox has changed", g.get("/notifications").body != first, true)
	}
}
