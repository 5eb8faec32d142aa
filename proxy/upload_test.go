package proxy

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/test/testenv"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

func TestUploadsKeepTheirLength(t *testing.T) {
	t.Parallel()
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := start(t, setup{})
		var buffered atomic.Int64
		g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) {
			buffered.Store(g.proxy.Stats().BufferedBytes)
			fmt.Fprint(w, r.ContentLength, " ", digestOf(r.Body))
		})
		client := g.clientFor("", h2)
		for _, c := range []struct{ size, declared int64 }{
			{3, 3}, {100_000, 100_000}, {relay.MaxBufferedBody - 1, relay.MaxBufferedBody - 1}, {relay.MaxBufferedBody, relay.MaxBufferedBody}, {100 << 20, 100 << 20}, {3, -1}, {3 << 20, -1},
		} {
			req := newRequest(t.Context(), http.MethodPut, apiURL+"/repos/o/r/assets", noise(c.size), "Expect: 100-continue")
			req.ContentLength = c.declared
			want(t, "what arrived", do(client, req).body, fmt.Sprint(c.declared, " ", digestOf(noise(c.size))))
			if buffered.Load() > relay.MaxBufferedBody {
				t.Errorf("%d bytes were buffered for a body of %d", buffered.Load(), c.size)
			}
		}
	})
}

func TestEarlyAnswerToAnUpload(t *testing.T) {
	t.Parallel()
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := startBare(t, func(w http.ResponseWriter, _ *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			w.Header().Set("Content-Length", "2")
			w.WriteHeader(http.StatusRequestEntityTooLarge)
			flush(w, "no")
		})
		never, _ := io.Pipe()
		defer never.Close()
		req := newRequest(t.Context(), http.MethodPut, bareURL+"assets", struct {
			io.Reader
			io.Closer
		}{io.MultiReader(noise(64<<10), never), never})
		req.ContentLength = 1 << 30
		wantStatus(t, do(g.clientFor("", h2), req), http.StatusRequestEntityTooLarge)
		g.await("the handler to return", func() bool { return g.proxy.active.Load() == 0 })
	})
}

// Many clients read nothing until they have sent all, and a reset would take the answer from them.
func TestEarlyAnswerOutlastsTheRestOfTheUpload(t *testing.T) {
	t.Parallel()
	g := startBare(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnprocessableEntity) })
	for _, header := range []string{"User-Agent: t", "Expect: 100-continue", "X-Ratelord-Cost: bad"} {
		w := g.secure("example.com:443", "example.com")
		w.send("PUT /api/v3/repos/o/r/assets", "example.com", fmt.Sprint("Content-Length: ", 30<<20), header)
		must(io.Copy(w, noise(30<<20)))
		r, _ := w.answer()
		want(t, header, r.status, map[bool]int{false: 422, true: 400}[strings.HasSuffix(header, "bad")])
	}
}

func TestCurlGetsAnEarlyAnswer(t *testing.T) {
	t.Parallel()
	curl := testenv.Need(t, "curl")
	g := startBare(t, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no", http.StatusUnprocessableEntity) })
	file := filepath.Join(t.TempDir(), "asset")
	want(t, "writing the file", os.WriteFile(file, make([]byte, 20<<20), 0o600), nil)
	for _, protocol := range []string{"--http1.1", "--http2"} {
		for _, expect := range []string{"Expect:", "Expect: 100-continue"} {
			for range 5 {
				out, err := exec.CommandContext(t.Context(), curl, "-q", "-sS", protocol, "--noproxy", "", "-x", g.addr, "--cacert", certs.Path(g.dir),
					"-w", "%{http_code}", "-H", expect, "-T", file, bareURL+"assets").CombinedOutput()
				want(t, protocol+" "+expect, fmt.Sprint(string(out), err), "no\n422<nil>")
			}
		}
	}
}

func TestSlowUploadIsNeitherCutNorCounted(t *testing.T) {
	t.Parallel()
	g := start(t, setup{proxy: func(o *Options) { o.Timeout = 2 * time.Second }})
	g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, must(io.Copy(io.Discard, r.Body))) })
	w := g.secure("api.github.com:443", "api.github.com")
	w.send("PUT /repos/o/r/assets", "api.github.com", fmt.Sprint("Content-Length: ", 30<<16), "User-Agent: t")
	for range 30 {
		time.Sleep(100 * time.Millisecond)
		must(io.Copy(w, noise(1<<16)))
	}
	r, _ := w.answer()
	want(t, "what arrived", r.body, fmt.Sprint(30<<16))
	want(t, "the upload is in the provider's time", g.usage(r).Elapsed > 2*time.Second, false)
}

func TestLargeCommitIsSentInBoundedMemory(t *testing.T) {
	t.Parallel()
	g := start(t, setup{})
	var buffered atomic.Int64
	g.handle("/graphql", func(w http.ResponseWriter, r *http.Request) {
		buffered.Store(g.proxy.Stats().BufferedBytes)
		fmt.Fprint(w, digestOf(r.Body))
	})
	commit := `{"query":"mutation($c: CreateCommitOnBranchInput!) { createCommitOnBranch(input: $c) { clientMutationId } }","variables":{"c":"` +
		strings.Repeat("QUJD", 40<<20/4) + `"}}`
	r := g.post("/graphql", commit)
	want(t, "what arrived", r.body, digestOf(strings.NewReader(commit)))
	want(t, "a write", g.intent(r).Write, true)
	want(t, "within the buffer", buffered.Load() <= relay.MaxBufferedBody, true)
}

func TestUnbufferedWriteOfAClientThatLeftStaysIncomplete(t *testing.T) {
	t.Parallel()
	g := start(t, setup{rules: rule("repo:o/held", "true", "shape, params: {wait_seconds: 0.3}")})
	g.proxy.relay.Memory.Used.Add(relay.MemoryBudget) // as when many requests are held
	defer g.proxy.relay.Memory.Used.Add(-relay.MemoryBudget)
	var whole atomic.Bool
	g.handle("/repos/", func(_ http.ResponseWriter, r *http.Request) {
		_, err := io.Copy(io.Discard, r.Body)
		whole.Store(err == nil)
	})
	// The larger is more than the proxy's socket takes, so the hang-up arrives only once the body is being sent.
	for i, size := range []int64{20_000, 500_000} {
		w := g.secure("api.github.com:443", "api.github.com")
		w.send("POST /repos/o/held/issues", "api.github.com", fmt.Sprint("Content-Length: ", size), "User-Agent: t")
		must(io.Copy(w, noise(size)))
		w.Close()
		g.awaitRecords(i+1, event.IntentDecided, "/repos/o/held")
		g.await("the request to end", func() bool { return g.proxy.active.Load() == 0 })
	}
	for _, record := range g.recorded(event.UsageObserved, "/repos/o/held") {
		if outcome := record.Usage.Outcome; outcome != event.Abandoned && outcome != event.Unsent {
			t.Errorf("outcome %v", outcome)
		}
	}
	want(t, "arrived whole", whole.Load(), false)
}
