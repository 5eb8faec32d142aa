package llm_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestARefusalSaysWhetherToRetry(t *testing.T) {
	now, in := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), &event.Intent{Resource: "m1/requests"}
	for want, v := range map[string]event.Verdict{
		"true 1":   {Retry: event.RetryShortly},
		"true 3":   {Retry: event.RetryShortly, RetryAt: now.Add(2100 * time.Millisecond)},
		"true 120": {Retry: event.RetryAfterReset, RetryAt: now.Add(2 * time.Minute)},
		"false ":   {Retry: event.RetryNever, RetryAt: now},
	} {
		status, h, _ := at(t, messages).Refuse(in, &v, nil, now)
		equal(t, "status", status, 429)
		equal(t, "headers", h.Get("X-Should-Retry")+" "+h.Get("Retry-After"), want)
	}

	v := &event.Verdict{Reason: event.BudgetExhausted, Rule: "daily", Retry: event.RetryAfterReset, RetryAt: now.Add(9 * time.Hour),
		Pools: []event.PoolState{{Resource: "m1/output_tokens"}}}
	const message = `"message":"ratelord refused this request: the caller's budget is used up (pool m1/output_tokens, rule daily). Retrying will not help before 2026-01-01 09:00 UTC."`
	for path, want := range map[string]string{
		messages: `{"error":{` + message + `,"type":"rate_limit_error"},"type":"error"}`,
		chat:     `{"error":{"code":"rate_limit_exceeded",` + message + `,"param":null,"type":"rate_limit_error"}}`,
	} {
		_, h, body := at(t, path).Refuse(in, v, nil, now)
		equal(t, path, h.Get("X-Should-Retry")+h.Get("Retry-After")+string(body), "false"+want)
	}
}

func TestAHoldLeavesTheSDKHalfItsTimeOut(t *testing.T) {
	for line, want := range map[string]string{
		"User-Agent: any": "4m0s", "X-Stainless-Timeout: 600": "4m0s", "X-Stainless-Timeout: 30": "15s",
		"X-Stainless-Read-Timeout: 5.0": "2.5s", "X-Stainless-Timeout: NOT_GIVEN": "4m0s",
		"User-Agent: claude-cli/2.1.358": "2m30s", "User-Agent: GeminiCLI-tui/0.72.0": "40s",
	} {
		equal(t, line, at(t, chat).Patience(header(line), nil).Wait, want)
	}
}

func TestEachAgentIsRefusedInTheFormThatItShows(t *testing.T) {
	now, in := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), &event.Intent{Resource: "m1/requests"}
	final, soon := &event.Verdict{Retry: event.RetryNever}, &event.Verdict{Retry: event.RetryShortly, RetryAt: now.Add(90 * time.Second)}
	for _, c := range []struct {
		path    string
		v       *event.Verdict
		headers []string
		want    string
	}{
		{messages, final, []string{"User-Agent: claude-cli/2"}, "[429 ]"},
		{messages, soon, []string{"User-Agent: claude-cli/2"}, "[429 60]"},
		{messages, final, []string{"User-Agent: opencode/1"}, "[400 ]"},
		{responses, final, []string{"User-Agent: codex_exec/0"}, "[400 ]"},
		{responses, soon, []string{"User-Agent: codex_exec/0"}, "[429 90]"},
		{responses, final, []string{"User-Agent: codex_exec/0", "Upgrade: websocket"}, "[426 ]"},
		{generate, final, []string{"User-Agent: GeminiCLI/0"}, "[400 ]"},
	} {
		status, h, _ := at(t, c.path).Refuse(in, c.v, header(c.headers...), now)
		equal(t, c.headers[0], []any{status, h.Get("Retry-After")}, c.want)
	}
	_, _, body := at(t, generate).Refuse(in, soon, nil, now)
	equal(t, "Gemini's wait", strings.Contains(string(body), `"retryDelay":"90s"`), true)
}

func TestAModelMayBeSilentForAsLongAsItsClientWaits(t *testing.T) {
	for _, stated := range []int{900, 7200} {
		c := at(t, chat).describe(`{"model":"m1","service_tier":"flex"}`, fmt.Sprint("X-Stainless-Timeout: ", stated))
		if c.Silence <= time.Duration(stated)*time.Second {
			t.Errorf("a client that waits %d s is cut after %v", stated, c.Silence)
		}
	}
}
