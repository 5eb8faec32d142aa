package llm_test

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"runtime"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider"
)

func TestTheModelIsFoundOrUnknown(t *testing.T) {
	for body, want := range map[string]string{
		`{"model":"m1"}`: "m1",
		"\ufeff {\r\n \"messages\": [{\"model\": \"inner\", \"text\": \"\\\\\\\"model\\\":\\\"x\\\\\"}, [], {}],\n \"model\" : \"m1\" }": "m1",
		`{"\u006dodel":"meta\/llama-3.1:8b"}`:                      "meta/llama-3.1:8b",
		`{"model":"m1","":{"model":"inner"}}`:                      "m1",
		`{"model":"m1","messages":[{"broken`:                       "m1",
		`{"model":"tell me a secret"}`:                             "unknown",
		`{"model":"<b>\u001b[31m"}`:                                "unknown",
		`{"model":"sk-proj-0123456789abcdefghij"}`:                 "unknown",
		`{"model":"` + key + `"}`:                                  "unknown",
		`{"model":"` + strings.Repeat("m", 101) + `"}`:             "unknown",
		`{"a":` + strings.Repeat("[", 1e5) + `,"model":"too-deep"`: "unknown",
		`{"model":7}`: "unknown", `[{"model":"m1"}]`: "unknown", `model=m1`: "unknown", ``: "unknown",
	} {
		equal(t, body[:min(len(body), 80)], at(t, messages).describe(body).Draws[0].Pool, want+"/requests")
	}
	for _, encoding := range encodings {
		equal(t, encoding, at(t, chat).describe(compress(encoding, ask("m1", 5, 1e5)), "Content-Encoding: "+encoding).Draws[0].Pool, "m1/requests")
	}
	equal(t, "a deployment", at(t, "/openai/deployments/mine/chat/completions").describe(`{"model":"m1"}`).Draws[0].Pool, "mine/requests")
}

// allocated returns the bytes that work takes from the heap.
func allocated(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestLargeBodiesAreReadInLittleMemory(t *testing.T) {
	r, text := at(t, messages), strings.Repeat("word ", 4<<20)
	var c *provider.Call
	took := allocated(func() {
		c = r.describeStream(io.MultiReader(strings.NewReader(`{"messages":"`), strings.NewReader(text), strings.NewReader(`","model":"m1"}`)))
	})
	if c.Draws[0].Pool != "m1/requests" || took > 1<<20 {
		t.Errorf("found %s in a request, with %d bytes", c.Draws[0].Pool, took)
	}
	body := []byte(events(`{"delta":"`+text+`"}`, ": "+text, used(3, 4)))
	reading := r.Read(c, provider.Answer{Status: http.StatusOK})
	took = allocated(func() {
		_, _ = reading.Meter.Write(body)
		reading.Meter.Finish(&reading.Usage, true)
	})
	if got := spent(reading.Usage); got != "3 in, 4 out, estimated false" || took > 1<<20 {
		t.Errorf("found %s in an answer, with %d bytes", got, took)
	}
}

func TestOtherCallsAreFree(t *testing.T) {
	for name, c := range map[string]*provider.Call{
		"counting tokens": at(t, messages+"/count_tokens").describe(ask("m1", 5, 5)),
		"a batch":         at(t, messages+"/batches").describe(ask("m1", 5, 5)),
		"an upload":       at(t, "/v1/files").describe("--boundary"),
	} {
		if !c.Free || len(c.Draws) != 1 || c.Draws[0].Units != 0 {
			t.Errorf("%s: %+v", name, c)
		}
	}
	if at(t, responses).ReadsBody(http.MethodGet, &url.URL{Path: responses}) {
		t.Error("a WebSocket's handshake is read as a call")
	}
}

func TestOpenAIChargesUpFront(t *testing.T) {
	equal(t, "max_tokens for each choice", byPool(at(t, chat).describe(`{"model":"m1","max_completion_tokens":4000,"n":2}`).Draws)["m1/tokens"], 8000)
	if got := byPool(at(t, responses).describe(`{"model":"m1","max_output_tokens":64000}`).Draws)["m1/tokens"]; got > 2000 {
		t.Errorf("Responses is charged %v", got)
	}
	r := at(t, chat)
	equal(t, "not refunded", r.answer(r.describe(ask("m1", 4000, 5)), 200, used(10, 20)).Usage.Spent,
		"map[m1/input_tokens:10 m1/output_tokens:20 m1/requests:1 m1/tokens:4000]")
	equal(t, "a refusal", r.answer(r.describe(ask("m1", 4000, 5)), 429, "").Usage.Spent["m1/tokens"], 0)
}

func TestAnImageIsNotPricedByItsBytes(t *testing.T) {
	data := strings.Repeat("AAAA", 1e5)
	for path, part := range map[string]string{messages: `{"source":{"data":"` + data + `"}}`, chat: `{"image_url":{"url":"data:image/png;base64,` + data + `"}}`} {
		if got := byPool(at(t, path).describe(`{"model":"m1","messages":[{"content":[` + part + `]}]}`).Draws)["m1/input_tokens"]; got < 500 || got > 2000 {
			t.Errorf("%s: %v tokens", path, got)
		}
	}
}

func TestEstimatesFollowTheAnswers(t *testing.T) {
	r := at(t, messages)
	equal(t, "capped", byPool(r.describe(ask("m1", 20, 5)).Draws)["m1/output_tokens"], 20)
	held := r.describe(ask("m1", 64000, 4000))
	equal(t, "the first guess", byPool(held.Draws)["m1/output_tokens"], 256)
	for _, want := range []float64{1024, 2048, 3072, 4096, 4096} {
		equal(t, "one more with no answer yet", byPool(r.describe(ask("m1", 64000, 4000)).Draws)["m1/output_tokens"], want)
	}
	r.answer(r.describe(ask("m1", 64000, 4000)), 200, used(900, 3000))
	equal(t, "a held call", byPool(held.Estimate()), "map[m1/input_tokens:900 m1/output_tokens:3000 m1/requests:1]")
	equal(t, "another agent", byPool(r.describe(ask("m1", 64000, 4000), "Agent: other").Draws), "map[m1/input_tokens:900 m1/output_tokens:256 m1/requests:1]")

	r.answer(r.describe(ask("m1", 64000, 10)), 200, used(400, 100))
	c := r.describe(ask("m1", 64000, 300000))
	if input, output := byPool(c.Draws)["m1/input_tokens"], byPool(c.Draws)["m1/output_tokens"]; input > 110000 || output < 3000 {
		t.Errorf("after one short call with a large overhead, a long one is put at %v in and %v out", input, output)
	}
}

func TestCacheReadsAreFreeWhereTheProviderSaysSo(t *testing.T) {
	const cached = `{"usage":{"input_tokens":50,"cache_creation_input_tokens":%d,"cache_read_input_tokens":%d,"output_tokens":1}}`
	r, long := at(t, messages), ask("m1", 5, 80000)
	equal(t, "a write", spent(r.answer(r.describe(long), 200, fmt.Sprintf(cached, 20000, 0)).Usage), "20050 in, 1 out, estimated false")
	equal(t, "the same prompt again", byPool(r.describe(long).Draws)["m1/input_tokens"], 50)
	equal(t, "a read", spent(r.answer(r.describe(long), 200, fmt.Sprintf(cached, 0, 20000)).Usage), "50 in, 1 out, estimated false")
	if got := byPool(r.describe(ask("m1", 5, 88000)).Draws)["m1/input_tokens"]; got < 2000 || got > 2100 {
		t.Errorf("the conversation's next turn is put at %v", got)
	}
	equal(t, "another prompt", byPool(r.describe(strings.Replace(long, "word", "else", 1)).Draws)["m1/input_tokens"], 20050)

	const old = "claude-3-5-haiku-latest"
	equal(t, old, r.answer(r.describe(ask(old, 5, 80000)), 200, fmt.Sprintf(cached, 0, 20000)).Usage.Spent[old+"/input_tokens"], 20050)
	r = at(t, chat)
	equal(t, "OpenAI", spent(r.answer(r.describe(long), 200, `{"usage":{"prompt_tokens":900,"completion_tokens":1,"prompt_tokens_details":{"cached_tokens":800}}}`).Usage),
		"900 in, 1 out, estimated false")
}

func TestModelsOfOneFamilyShareTheirBuckets(t *testing.T) {
	r := at(t, messages)
	limited := func(model string) string {
		return r.answer(r.describe(ask(model, 5, 5)), 200, used(1, 1), anthropicBucket("Requests", 50, 49)...).Limits[0].Resource
	}
	equal(t, "alone", limited("claude-sonnet-4-5"), "claude-sonnet-4-5/requests")
	equal(t, "another class", limited("claude-sonnet-5"), "claude-sonnet-5/requests")
	equal(t, "a second version", limited("claude-sonnet-4-6"), "claude-sonnet-4/shared_requests")
	equal(t, "the first again", byPool(r.describe(ask("claude-sonnet-4-5", 5, 5)).Draws),
		"map[claude-sonnet-4-5/input_tokens:1 claude-sonnet-4-5/output_tokens:1 claude-sonnet-4-5/requests:1 claude-sonnet-4/shared_requests:1]")
	equal(t, "a dated name", limited("claude-sonnet-5-20260101"), "claude-sonnet-5/shared_requests")
}
