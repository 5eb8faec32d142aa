//go:build unix

package e2e

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	github "github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/provider/llm/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const (
	modelKey    = "sk-test-0123456789abcdefghijklmnop"
	messagesURL = "https://api.anthropic.com/v1/messages"
	chatURL     = "https://api.openai.com/v1/chat/completions"
)

var modelHosts = []string{"--host", "api.github.com", "--host", "api.anthropic.com", "--host", "api.openai.com"}

// A modelRig is a daemon that governs both model providers, and GitHub.
type modelRig struct {
	rig
	models *standin.Server
}

// startStandIns puts the models' stand-in behind GitHub's, since every connection of the daemon ends at one address.
func startStandIns(t *testing.T, ofGitHub github.Options, ofModels standin.Options) (*github.Server, *standin.Server) {
	t.Helper()
	ofGitHub.Hosts = standin.Hosts
	front := testenv.StartGitHub(t, ofGitHub)
	models := standin.New(ofModels)
	front.Handle(func(w http.ResponseWriter, r *http.Request) bool {
		if !slices.Contains(standin.Hosts, r.Host) {
			return false
		}
		maps.DeleteFunc(w.Header(), func(name string, _ []string) bool { return strings.HasPrefix(name, "X-Ratelimit-") })
		models.ServeHTTP(w, r)
		return true
	})
	return front, models
}

// newModelRig is startModels for a test that is parallel already.
func newModelRig(t *testing.T, options standin.Options, policies string, flags ...string) modelRig {
	t.Helper()
	front, models := startStandIns(t, github.Options{NoLimits: true}, options)
	return modelRig{rig{testenv.Start(t, testenv.Options{
		GitHub: front, Policies: policies, Flags: slices.Concat(modelHosts, flags), Env: []string{"ANTHROPIC_API_KEY=" + modelKey, "OPENAI_API_KEY=" + modelKey},
	}), t}, models}
}

func startModels(t *testing.T, options standin.Options, policies string) modelRig {
	t.Helper()
	t.Parallel()
	return newModelRig(t, options, policies)
}

// prompt is a request of about so many tokens, with more fields if given. The model comes last.
func prompt(model string, tokens int, fields ...string) string {
	return fmt.Sprintf(`{%s"messages":[{"role":"user","content":"a private question%s"}],"model":%q}`,
		strings.Join(append(fields, ""), ","), strings.Repeat(" and", max(0, tokens-12)), model)
}

const streamed = `"stream":true`

func (r modelRig) call(url, body string, headers ...string) testenv.Reply {
	credential := []string{bearing(modelKey)}
	if strings.Contains(url, "anthropic") {
		credential = []string{"Authorization:", "X-Api-Key: " + modelKey}
	}
	return r.Post(url, body, append(credential, headers...)...)
}

func (r modelRig) refusedForGood(reply testenv.Reply) {
	r.t.Helper()
	r.answered(reply, http.StatusTooManyRequests, `"rate_limit_error"`, "ratelord")
	r.equal("X-Should-Retry", reply.Header.Get("X-Should-Retry"), "false")
}

func TestModelCallsAreSettledFromTheirAnswers(t *testing.T) {
	r := startModels(t, standin.Options{}, "")
	for i, c := range []struct {
		url, body, header string
		input, output     float64
		fields            []any
	}{
		{messagesURL, prompt("m1", 100), "Accept-Encoding: gzip", 100, 20, nil},
		{messagesURL, prompt("m1", 100, streamed), "Accept-Encoding: br", 100, 20, nil},
		{chatURL, prompt("m1", 100, streamed, `"stream_options":{"include_usage":true}`), "Accept-Encoding: gzip", 100, 20, nil},
		{"https://api.openai.com/v1/embeddings", prompt("m1", 100), "Accept: */*", 100, 0, nil},
		{chatURL, prompt("m1", 100, streamed), "Accept: */*", 0, 20, []any{"estimated", true}},
		{messagesURL, prompt("m1", 100, streamed), "X-Standin-Fault: cut", 100, 10, []any{"estimated", true}},
		{messagesURL, prompt("m1", 100, streamed), "X-Standin-Fault: overloaded-event", 100, 10, []any{"error", "overloaded", "status", 200}},
		{messagesURL, prompt("m1", 100), "X-Standin-Fault: overloaded", 0, 0, []any{"error", "overloaded", "status", 529}},
		{chatURL, prompt("m1", 100), "X-Standin-Fault: billing", 0, 0, []any{"error", "billing", "status", 429}},
	} {
		agent := fmt.Sprint("agent-", i)
		r.call(c.url, c.body, c.header, fromAgent(agent))
		r.Event("usage_observed", append([]any{"agent_id", agent}, c.fields...)...)
		r.awaitSpent(agent, "m1/requests", 1)
		r.awaitSpent(agent, "m1/output_tokens", c.output)
		if c.input > 0 {
			r.awaitSpent(agent, "m1/input_tokens", c.input)
		}
	}
	r.settles()
	sent, _ := r.models.Requests()
	r.equal("calls that reached the provider", sent, 9)
	r.mentions(r.MustRun("status"), "anthropic:"+standin.Organisation, "openai:"+standin.Organisation, "m1/")
	r.mentions(r.Read("/metrics").Body, `"m1/output_tokens"`)
}

func TestAModelsStreamIsNotHeldBack(t *testing.T) {
	r := startModels(t, standin.Options{Gap: 20 * time.Second}, "")
	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, messagesURL, strings.NewReader(prompt("m1", 100, streamed)))
	r.must(err)
	req.Header = http.Header{"X-Api-Key": {modelKey}, "X-Ratelord-Agent": {"coder"}}
	res, err := r.Client.Do(req)
	r.must(err)
	first, err := bufio.NewReader(res.Body).ReadString('\n')
	r.must(err)
	r.equal("the first line, minutes before the last", first, "event: message_start\n")
	res.Body.Close()
	r.Event("usage_observed", "agent_id", "coder", "estimated", true)
	r.awaitSpent("coder", "m1/input_tokens", 100)
	r.settles()
}

func TestErrorsThatWaitingCannotCureStopNobodyElse(t *testing.T) {
	r := startModels(t, standin.Options{}, "")
	for i := range 8 {
		agent := fromAgent(fmt.Sprint("agent-", i))
		r.answered(r.call(messagesURL, prompt("m1", 20), "X-Standin-Fault: overloaded", agent, impatient), 529, "overloaded_error")
		r.answered(r.call(chatURL, prompt("m1", 20), "X-Standin-Fault: billing", agent, impatient), http.StatusTooManyRequests, "insufficient_quota")
	}
	r.answered(r.call(messagesURL, prompt("m1", 20), impatient), http.StatusOK)
	r.answered(r.call(chatURL, prompt("m1", 20), impatient), http.StatusOK)
}

func TestAnyBodyReachesTheModelAsItIs(t *testing.T) {
	r := startModels(t, standin.Options{}, "")
	const tokens = 6 << 20
	r.answered(r.call(messagesURL, prompt("m1", tokens), fromAgent("large")), http.StatusOK)
	r.awaitSpent("large", "m1/input_tokens", tokens)

	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, _ = io.WriteString(w, prompt("m2", 1000))
	r.must(w.Close())
	r.answered(r.call(chatURL, zipped.String(), "Content-Encoding: gzip", fromAgent("zipped")), http.StatusBadRequest, fmt.Sprint("these ", zipped.Len(), " bytes"))
	r.awaitSpent("zipped", "m2/requests", 1)
	r.answered(r.call(chatURL, "{not JSON"), http.StatusBadRequest, "these 9 bytes: {not JSON")

	for range 2 {
		r.answered(r.Get("https://api.openai.com/v1/models", bearing(modelKey)), http.StatusOK, "m1")
	}
	r.equal("reads that reached the provider", r.sent("/v1/models"), 2)
}

func TestADailyBudgetSurvivesARestart(t *testing.T) {
	r := startModels(t, standin.Options{}, `budgets: [{agent: coder, pool: "*/output_tokens", cap: 100, per: 24h}]`+"\n"+testenv.NoRules)
	// A first guess that is far above the cap must not keep the agent from what it may spend.
	ask := func(model, agent string) testenv.Reply {
		return r.call(messagesURL, prompt(model, 20, `"max_tokens":4096`), fromAgent(agent))
	}
	for range 3 {
		r.answered(ask("m1", "coder"), http.StatusOK)
	}
	r.awaitSpent("coder", "m1/output_tokens", 60)
	r.Restart()
	for range 2 {
		r.answered(ask("m2", "coder"), http.StatusOK)
	}
	r.refusedForGood(ask("m1", "coder"))
	r.Restart()
	r.refusedForGood(ask("m3", "coder"))
	r.answered(ask("m1", "other"), http.StatusOK)
	r.passes(anyPath, fromAgent("coder"))
}

func TestGuessesInFlightDoNotUseUpABudget(t *testing.T) {
	r := startModels(t, standin.Options{Gap: 10 * time.Millisecond}, `budgets: [{agent: coder, pool: "*/output_tokens", cap: 1000, per: 24h}]`+"\n"+testenv.NoRules)
	concurrently(16, func(int) {
		if reply := r.call(messagesURL, prompt("m1", 20, streamed, `"max_tokens":4096`), fromAgent("coder")); reply.Status != http.StatusOK {
			t.Error(reply)
		}
	})
	r.awaitSpent("coder", "m1/output_tokens", 320)
}

func TestNoKeyPromptOrCompletionIsKept(t *testing.T) {
	const plainKey = "0123456789plainkey9876543210"
	r := startModels(t, standin.Options{}, `budgets: [{agent: capped, pool: "*/requests", cap: 1, per: 24h}]`+"\n"+testenv.NoRules)
	var seen []string
	for _, key := range []string{modelKey, plainKey} {
		for _, url := range []string{messagesURL, chatURL, "https://api.openai.com/v1/responses"} {
			call := func(url, body string, headers ...string) {
				reply := r.call(url, body, append([]string{"X-Api-Key: " + key, bearing(key)}, headers...)...)
				if strings.Contains(reply.Body, "ratelord") {
					seen = append(seen, reply.Body)
				}
			}
			for _, fault := range []string{"", "invalid", "cut", "overloaded-event", "billing"} {
				call(url, prompt("m1", 20, streamed), "X-Standin-Fault: "+fault)
			}
			call(url, prompt("m1", 1<<19))
			call(url, prompt("a private question", 20))
			call(url, prompt(key, 20))
			call(url, `{"model":"m1","a private question`)
			call(url+"/"+key+"?key="+key+"&q=a+private+question", prompt("m1", 20))
			call(url, prompt("m1", 20), fromAgent(key), "X-Ratelord-Workload: "+key, "Openai-Project: "+key)
			call(url, prompt("m1", 20), "X-Ratelord-Urgency: "+key)
			call(url, prompt("m1", 20), fromAgent("capped"))
		}
	}
	r.mentions(strings.Join(seen, "\n"), "budget")
	r.settles()
	for _, route := range []string{"/events?limit=10000", "/status", "/identities", "/report?by=workload", "/report?by=agent"} {
		seen = append(seen, r.route(route))
	}
	seen = append(seen, r.Read("/metrics").Body)
	r.stopCleanly()
	r.must(filepath.WalkDir(r.Path(""), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var data []byte
			data, err = os.ReadFile(path)
			seen = append(seen, path+"\n"+string(data))
		}
		return err
	}))
	r.mentions(strings.Join(seen, "\n"), "m1/output_tokens", "unknown/requests")
	for _, text := range seen {
		for _, secret := range []string{modelKey[8:], plainKey, "private", standin.Word + standin.Word} {
			if at := strings.Index(text, secret); at >= 0 {
				t.Errorf("found %q in %.80q: %q", secret, text, text[max(0, at-100):at])
			}
		}
	}
}
