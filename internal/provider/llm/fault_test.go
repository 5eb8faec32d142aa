package llm_test

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestARefusalCoversWhatItGivesAReasonFor(t *testing.T) {
	const (
		tooFast = `{"error":{"type":"rate_limit_error"}}`
		google  = `[{"error":{"code":429,"status":"RESOURCE_EXHAUSTED","message":%q,"details":[{"violations":[{"quotaId":%q}]},{"retryDelay":"17s"}]}}]`
	)
	small, reaches := ask("m1", 5, 5), map[event.Reach]string{event.CoversRequest: "itself", event.CoversPool: "the model"}
	for name, c := range map[string]struct {
		path, request, body string
		headers             []string
		want                string
	}{
		"no reason":            {messages, small, tooFast, nil, "rate_limit: the model for 1s, resent true"},
		"an empty bucket":      {messages, small, tooFast, anthropicBucket("Output-Tokens", 8000, 0), "rate_limit: m1/output_tokens for 1s, resent true"},
		"room for less":        {messages, ask("m1", 5, 6e4), tooFast, anthropicBucket("Input-Tokens", 30000, 9000), "rate_limit: itself for 1s, resent true"},
		"more than any bucket": {messages, ask("m1", 5, 6e5), tooFast, anthropicBucket("Input-Tokens", 30000, 30000), "too_large:  for 0s, resent false"},
		"a large prompt":       {chat, ask("m1", 5, 6e4), "", []string{"Retry-After: 60"}, "rate_limit: prompts of about 16000 to 32000 tokens to m1 for 1m0s, resent true"},
		"a day":                {chat, small, "", []string{"Retry-After: 86400"}, "rate_limit: prompts of about 0 to 2000 tokens to m1 for 24h0m0s, resent true"},
		"a speed":              {messages, `{"model":"m1","speed":"fast"}`, tooFast, nil, "rate_limit: fast calls to m1 for 1s, resent true"},
		"no room for flex":     {chat, `{"model":"m1","service_tier":"flex"}`, `{"error":{"code":"resource_unavailable"}}`, nil, "rate_limit: flex calls to m1 for 1s, resent true"},
		"a workspace":          {messages, small, tooFast, []string{organisation, "Anthropic-Workspace-Id: w1"}, "rate_limit: calls to m1 in w1 for 1s, resent true"},
		"told not to retry":    {messages, small, tooFast, []string{"X-Should-Retry: false"}, "rate_limit: the model for 1s, resent false"},
		"growing too fast":     {chat, small, `{"error":{"code":"slow_down"}}`, []string{"Retry-After: 4"}, "rate_limit: the model for 4s, resent true"},
		"a wait in words":      {chat, small, `{"error":{"message":"Please try again in 1m4.5s."}}`, nil, "rate_limit: the model for 1m4.5s, resent true"},
		"no credit":            {chat, small, `{"error":{"code":"insufficient_quota"}}`, nil, "billing: itself for 0s, resent false"},
		"a plan without it":    {messages, small, `{"error":{"message":"Extra usage is required for long context requests."}}`, nil, "billing: itself for 0s, resent false"},
		"a used-up plan":       {responses, small, `{"error":{"type":"usage_limit_reached","resets_in_seconds":7200}}`, nil, "subscription_limit: calls on the subscription for 2h0m0s, resent true"},
		"Gemini's minute":      {generate, "{}", fmt.Sprintf(google, "limit: 10", "RequestsPerMinute"), nil, "rate_limit: the model for 17s, resent true"},
		"Gemini's day":         {generate, "{}", fmt.Sprintf(google, "limit: 250", "RequestsPerDay"), nil, "rate_limit: the model for 1h0m0s, resent true"},
		"Gemini's nothing":     {generate, "{}", fmt.Sprintf(google, "limit: 0, model: m1", "RequestsPerDay"), nil, "billing: itself for 0s, resent false"},
	} {
		r := at(t, c.path)
		u := r.answer(r.describe(c.request), 429, c.body, c.headers...).Usage
		covered := cmp.Or(u.CoveredGroup, u.CoveredPool, reaches[u.Covers])
		equal(t, name, fmt.Sprintf("%s: %s for %v, resent %v", u.Error, covered, u.RetryAfter, u.Resend), c.want)
		if u.Model != nil || u.Spent["m1/input_tokens"]+u.Spent["m1/tokens"] != 0 {
			t.Errorf("%s is charged: %v", name, u.Spent)
		}
		if u.Error == "rate_limit" && u.CoveredGroup != "" && !slices.Contains(r.describe(c.request).Groups, u.CoveredGroup) {
			t.Errorf("%s: the same call again is not among %q", name, u.CoveredGroup)
		}
	}
}

func TestAStreamThatFailsIsObeyedAndNotSentAgain(t *testing.T) {
	r := at(t, responses)
	u := r.answer(r.describe(ask("m1", 5, 5)), 200,
		events(`{"type":"response.failed","response":{"error":{"code":"rate_limit_exceeded","message":"Try again in 4.054s."}}}`)).Usage
	equal(t, "the refusal", []any{u.RetryAfter, u.Resend, u.Model.Tokens}, "[4.054s false {0 0 0 0 0 0}]")
	u = r.answer(r.describe(ask("m1", 5, 5)), 200,
		events(`{"type":"response.code_interpreter_call_code.done","code":"billing_total = 1"}`, `{"response":`+used(1, 1)+`}`)).Usage
	equal(t, "a program is no error", u.Error, "")
}
