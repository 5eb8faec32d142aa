package llm_test

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestTokensAreSortedIntoKindsThatDoNotOverlap(t *testing.T) {
	const (
		compacted = `{"usage":{"input_tokens":100,"output_tokens":20,"iterations":[{"input_tokens":6000,"output_tokens":900},{"input_tokens":100,"output_tokens":20}]}}`
		thought   = `{"usageMetadata":{"promptTokenCount":900,"cachedContentTokenCount":600,"toolUsePromptTokenCount":5,"candidatesTokenCount":20,"thoughtsTokenCount":70},"modelVersion":"m1"}`
	)
	gemini := event.ModelUse{Tokens: event.Tokens{Input: 305, CacheRead: 600, Output: 90, Reasoning: 70}}
	for name, c := range map[string]struct {
		path, body string
		want       event.ModelUse
	}{
		"a message": {messages, `{"model":"m1-2026","usage":{"input_tokens":100,"cache_creation_input_tokens":3000,"cache_read_input_tokens":50000,
			"cache_creation":{"ephemeral_5m_input_tokens":1000,"ephemeral_1h_input_tokens":2000},"output_tokens":800,
			"server_tool_use":{"web_search_requests":2},"service_tier":"standard","speed":"fast","inference_geo":"us"}}`,
			event.ModelUse{Tokens: event.Tokens{Input: 100, CacheRead: 50000, CacheWrite: 1000, CacheWrite1h: 2000, Output: 800}, Model: "m1-2026", Tier: "fast", Region: "us", WebSearches: 2}},
		"compaction":            {messages, compacted, event.ModelUse{Tokens: event.Tokens{Input: 6100, Output: 920}}},
		"compaction told twice": {messages, events(messageStart, compacted, compacted), event.ModelUse{Tokens: event.Tokens{Input: 6100, Output: 920}}},
		"a chat": {chat, `{"service_tier":"flex","usage":{"prompt_tokens":20000,"prompt_tokens_details":{"cached_tokens":12000,"cache_write_tokens":6000},
			"completion_tokens":1500,"completion_tokens_details":{"reasoning_tokens":1000}}}`,
			event.ModelUse{Tokens: event.Tokens{Input: 2000, CacheRead: 12000, CacheWrite: 6000, Output: 1500, Reasoning: 1000}, Tier: "flex"}},
		"a response that searched": {responses, events(`{"item":{"type":"web_search_call"}}`,
			`{"response":{"output":[{"type":"web_search_call","action":{"type":"search"}},{"type":"web_search_call","action":{"type":"open_page"}}],"usage":{"input_tokens":9,"output_tokens":2}}}`),
			event.ModelUse{Tokens: event.Tokens{Input: 9, Output: 2}, WebSearches: 1}},
		"Groq":                    {chat, events(`{"x_groq":{"usage":{"prompt_tokens":700,"completion_tokens":900}}}`), event.ModelUse{Tokens: event.Tokens{Input: 700, Output: 900}}},
		"Gemini":                  {generate, events(`{"usageMetadata":{"promptTokenCount":900}}`, thought), gemini},
		"Gemini's list":           {generate, "[" + thought + ",\r\n" + thought + "]", gemini},
		"Gemini after a sign-in":  {"/v1internal:streamGenerateContent", events(`{"response":` + thought + `}`), gemini},
		"reasoning with no count": {chat, events(`{"usage":{"prompt_tokens":1},"choices":[{"delta":{"reasoning_content":"twelve bytes"}}]}`), event.ModelUse{Tokens: event.Tokens{Input: 1, Output: 3}}},
	} {
		r := at(t, c.path)
		equal(t, name, *r.answer(r.describe(ask("m1", 50, 300)), 200, c.body).Usage.Model, c.want)
	}
}

func TestACallIsPricedByTheTierThatServedIt(t *testing.T) {
	r := at(t, chat)
	const asked = `{"model":"m1","service_tier":"priority"}`
	equal(t, "downgraded", r.answer(r.describe(asked), 200, `{"service_tier":"default"}`).Usage.Model.Tier, "")
	equal(t, "not told", r.answer(r.describe(asked), 200, used(1, 1)).Usage.Model.Tier, "priority")
}

func TestTheMostThatACallCanUse(t *testing.T) {
	long := strings.Replace(session(1, "s", 0), `"ephemeral"`, `"ephemeral","ttl":"1h"`, 1)
	if most := at(t, messages).describe(long).Model.Most; most.CacheWrite1h < 20000 || most.Prompt() != most.CacheWrite1h || most.Output != 128000 {
		t.Errorf("a prompt to be cached for an hour, with no bound: %+v", most)
	}
	r := at(t, responses)
	r.answer(r.describe(ask("m1", 5, 5)), 200, `{"id":"resp_1","usage":{"input_tokens":50000,"output_tokens":1000}}`)
	if most := r.describe(`{"model":"m1","max_output_tokens":70,"previous_response_id":"resp_1"}`).Model.Most; most.Input < 51000 || most.Output != 70 {
		t.Errorf("one that goes on from a long response: %+v", most)
	}
}

func TestABackgroundResponseIsChargedOnceWhenItsUsageShows(t *testing.T) {
	r := at(t, responses)
	const reply = `{"id":"resp_1","status":%q,"usage":%s}`
	poll := func() *provider.Call {
		c, _ := r.Describe(provider.Request{Method: http.MethodGet, URL: &url.URL{Path: responses + "/resp_1"}})
		return &c
	}
	u := r.answer(r.describe(`{"model":"m1","background":true}`), 200, fmt.Sprintf(reply, "queued", "null")).Usage
	equal(t, "queued", spent(u), "0 in, 0 out, estimated false")
	equal(t, "running", r.answer(poll(), 200, fmt.Sprintf(reply, "in_progress", "null")).Usage.Spent, "map[]")

	done := fmt.Sprintf(reply, "completed", `{"input_tokens":700,"output_tokens":9000}`)
	first, beside := poll(), poll()
	equal(t, "done", r.answer(first, 200, done).Usage.Spent, "map[m1/input_tokens:700 m1/output_tokens:9000 m1/requests:0 m1/tokens:9700]")
	equal(t, "a poll beside that one", r.answer(beside, 200, done).Usage.Spent, "map[]")
	equal(t, "a later poll", poll().Model == nil, true)
}
