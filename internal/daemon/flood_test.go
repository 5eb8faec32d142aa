package daemon

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	github "github.com/ratelord/ratelord/internal/provider/github/standin"
	models "github.com/ratelord/ratelord/internal/provider/llm/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// These floods run on a fake clock, so they take no longer than their arithmetic, and a busy machine cannot fail them.

const (
	gitHubHost    = "api.github.com"
	anthropicHost = "api.anthropic.com"
	openAIHost    = "api.openai.com"
	repo          = "/repos/acme/app"
	impatient     = "X-Ratelord-Max-Wait: 0"
	floodCallers  = 16
)

func prompt(model string, tokens int, fields ...string) string {
	return fmt.Sprintf(`{%s"model":%q,"messages":[{"role":"user","content":"a question%s"}]}`,
		strings.Join(append(fields, ""), ","), model, strings.Repeat(" and", tokens-10))
}

// askModel reports whether the call was served, and fails the test if not.
func (p piped) askModel(host, body string, headers ...string) bool {
	path := map[string]string{anthropicHost: "/v1/messages", openAIHost: "/v1/chat/completions"}[host]
	key := "Authorization: Bearer sk-test-0123456789abcdefghijklmnop"
	reply := p.post("https://"+host+path, body, append([]string{key}, headers...)...)
	if reply.Status != http.StatusOK {
		p.t.Errorf("with %q: %v", headers, reply)
	}
	return reply.Status == http.StatusOK
}

// A modelFlood has one agent's callers ask without pause, beside a light agent that asks twice a second.
type modelFlood struct {
	host, kind string
	// cost is what a call takes from that kind of bucket, on average.
	cost    float64
	bodies  []string
	headers []string
}

func TestFloodsOfModelCallsArePacedAtTheRefill(t *testing.T) {
	for name, flood := range map[string]modelFlood{
		"requests": {host: anthropicHost, kind: "requests", cost: 1, bodies: []string{prompt("m1", 20)}},
		"input": {host: anthropicHost, kind: "input_tokens", cost: 2000,
			bodies: []string{prompt("m1", 1000), prompt("m1", 3000)}},
		"output": {host: anthropicHost, kind: "output_tokens", cost: 2000,
			bodies: []string{prompt("m1", 20, `"max_tokens":32000`)}, headers: []string{"X-Standin-Output: 2000"}},
		"OpenAI requests": {host: openAIHost, kind: "requests", cost: 1,
			bodies: []string{prompt("m1", 20, `"stream":true`)}},
		"OpenAI tokens": {host: openAIHost, kind: "tokens", cost: 2000,
			bodies: []string{prompt("m1", 20, `"max_tokens":2000`), prompt("m1", 2000)}},
		"two versions": {host: anthropicHost, kind: "requests", cost: 1,
			bodies: []string{prompt("claude-opus-4-5", 20), prompt("claude-opus-4-6", 20)}},
	} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, flood.run) })
	}
}

func (f modelFlood) run(t *testing.T) {
	const callsPerMinute = 600
	const warmUp, measured = 5 * time.Second, 20 * time.Second
	limit := callsPerMinute * f.cost
	provider := models.New(models.Options{
		Limits: map[string]float64{f.kind: limit},
		Used:   0.8, // so that the flood soon has only the refill to live on
		Family: map[string]string{"claude-opus-4-6": "claude-opus-4-5"},
	})
	p := startPiped(t, f.host, provider, "")
	var turn atomic.Int64
	ask := func(agent string) bool {
		body := f.bodies[int(turn.Add(1))%len(f.bodies)]
		return p.askModel(f.host, body, append([]string{"X-Ratelord-Agent: " + agent}, f.headers...)...)
	}
	end := time.Now().Add(warmUp + measured)
	var callers sync.WaitGroup
	for range floodCallers {
		callers.Go(func() {
			for time.Now().Before(end) && ask("batch") {
				continue
			}
		})
	}

	time.Sleep(warmUp)
	began := time.Now()
	chargedBefore := provider.Charged(f.kind)
	var waits []time.Duration
	for time.Now().Before(end) {
		asked := time.Now()
		ask("light")
		waits = append(waits, time.Since(asked))
		time.Sleep(time.Second / 2)
	}
	used := (provider.Charged(f.kind) - chargedBefore) / (limit * time.Since(began).Minutes())
	callers.Wait()

	if sent, refused := provider.Requests(); refused > 0 {
		t.Errorf("the provider refused %d of %d calls", refused, sent)
	}
	if used < 0.95 {
		t.Errorf("only %.1f%% of the refill was used", 100*used)
	}
	slices.Sort(waits)
	if median := waits[len(waits)/2]; median > time.Second/2 { // in the flood's own line a call waits 1.6 s
		t.Errorf("the light agent waited %v at the median", median)
	}
}

func TestAFloodOfLongStreamsFromColdMeetsNoRefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider := models.New(models.Options{Limits: map[string]float64{"output_tokens": 30000}, Gap: time.Millisecond})
		p := startPiped(t, anthropicHost, provider, "")
		body := prompt("m1", 20, `"stream":true`, `"max_tokens":32000`)
		var callers sync.WaitGroup
		for range floodCallers {
			callers.Go(func() { p.askModel(anthropicHost, body, "X-Standin-Output: 2000", "X-Ratelord-Urgency: high") })
		}
		callers.Wait()
	})
}

func wantNoRefusals(t *testing.T, provider *github.Server) {
	t.Helper()
	if n := provider.Refusals(); n > 0 {
		t.Errorf("GitHub refused %d requests", n)
	}
}

func TestASleeplessPollerIsChargedOnceAndPaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const run = repo + "/actions/runs/1"
		provider := github.New(github.Options{Secondary: github.PublishedSecondary()})
		p := startPiped(t, gitHubHost, provider, "")
		paced := 0
		for i, state := range []string{`"queued"`, `"completed"`} {
			provider.Put(run, github.Page{Body: state})
			if reply := p.get(run); reply.Body != state {
				t.Fatalf("want %s, got %v", state, reply)
			}
			for range 500 {
				reply := p.get(run, impatient)
				if reply.Denied() && reply.Header.Get("X-Ratelord-Reason") == "secondary_limit" {
					paced++
				} else if reply.Body != state {
					t.Fatalf("want %s, got %v", state, reply)
				}
			}
			const lookupOfOwner = 1
			if charged := provider.Charged(testenv.Owner, "core"); charged != lookupOfOwner+i+1 {
				t.Errorf("%d were charged up to the state %s", charged, state)
			}
		}
		wantNoRefusals(t, provider)
		if paced < 100 {
			t.Errorf("only %d were paced", paced)
		}
	})
}

func TestAFloodOfCommentsIsKeptBelowTheLimitWhileReadsFlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const comments = repo + "/issues/1/comments"
		provider := github.New(github.Options{Secondary: github.PublishedSecondary()})
		p := startPiped(t, gitHubHost, provider, "")
		var accepted atomic.Int64
		var callers sync.WaitGroup
		for range 10 {
			callers.Go(func() {
				for range 10 {
					reply := p.post(comments, "{}", "X-Ratelord-Max-Wait: 1")
					if reply.Status == http.StatusCreated {
						accepted.Add(1)
					} else if !reply.Denied() || reply.Header.Get("Retry-After") == "" {
						t.Errorf("a comment got %v", reply)
					}
				}
			})
		}
		callers.Wait()
		if arrived := len(provider.RequestsTo(comments)); arrived < 60 || arrived != int(accepted.Load()) {
			t.Errorf("%d comments were accepted, and %d arrived", accepted.Load(), arrived)
		}
		if reply := p.get(comments, impatient); reply.Status != http.StatusOK {
			t.Errorf("a read got %v", reply)
		}
		wantNoRefusals(t, provider)
	})
}

// Each quirk must leave every window used to its end, with nothing refused.
func TestWindowsAreUsedUpWhateverTheProvidersQuirks(t *testing.T) {
	var answers atomic.Int64
	wobble := func(w http.ResponseWriter, _ *http.Request) bool {
		reset, _ := strconv.ParseInt(w.Header().Get("X-RateLimit-Reset"), 10, 64)
		w.Header().Set("X-RateLimit-Reset", fmt.Sprint(reset+answers.Add(1)%2))
		return false
	}
	for name, quirk := range map[string]struct {
		options github.Options
		hook    github.Hook
		spent   int
	}{
		"a clock that is ahead":  {options: github.Options{Skew: 10 * time.Minute}},
		"a clock that is behind": {options: github.Options{Skew: -10 * time.Minute}},
		"a reset that wobbles":   {hook: wobble},
		"a lying /rate_limit":    {options: github.Options{LyingRateLimit: true}, spent: 3},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				quirk.options.Quotas = map[string]github.Quota{"core": {Limit: 10, Window: 4 * time.Second}}
				provider := github.New(quirk.options)
				provider.Handle(quirk.hook)
				provider.Spend(testenv.Owner, "core", quirk.spent)
				p := startPiped(t, gitHubHost, provider, testenv.NoRules)
				var callers sync.WaitGroup
				for i := range floodCallers {
					callers.Go(func() {
						if reply := p.get(fmt.Sprint(repo, i), "X-Ratelord-Max-Wait: 30"); reply.Status != http.StatusOK {
							t.Error(reply)
						}
					})
				}
				callers.Wait()
				wantNoRefusals(t, provider)
			})
		})
	}
}
