package llm_test

import (
	"fmt"
	"math"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	messageStart = `{"type":"message_start","message":{"usage":{"input_tokens":100,"output_tokens":1}}}`
	textDelta    = `{"type":"content_block_delta","delta":{"text":"twelve bytes"}}`
	chatDelta    = `{"choices":[{"delta":{"content":"twelve bytes"}}],"usage":null}`
)

var bodies = []struct{ name, path, body, want string }{
	{"a message", messages, `{"content":[{"input":{"usage":{"input_tokens":9}}}],"usage":{"input_tokens":100,"output_tokens":20},"usage.input_tokens":9}`, "100 in, 20 out, estimated false"},
	{"a message's stream", messages, "event: message_start\n" + events(messageStart, textDelta, `{"usage":{"output_tokens":20}}`), "100 in, 20 out, estimated false"},
	{"input that grows", messages, events(messageStart, used(900, 20)), "900 in, 20 out, estimated false"},
	{"odd but valid events", messages, ": ping\r\n\r\ndata:" + messageStart + "\r\n\r\ndata: {\"broken\r\n\r\ndata: {\"usage\":\r\ndata: {\"output_tokens\":20}}\r\n\r\n", "100 in, 20 out, estimated false"},
	{"a chat", chat, `{"usage":{"prompt_tokens":100,"completion_tokens":20,"total_tokens":120}}`, "100 in, 20 out, estimated false"},
	{"a chat's stream", chat, events(chatDelta, `{"usage":{"prompt_tokens":100,"completion_tokens":20}}`, "[DONE]"), "100 in, 20 out, estimated false"},
	{"a response's stream", responses, events(`{"response":{"usage":null,"error":null}}`, `{"delta":"hi"}`, `{"response":`+used(100, 20)+`}`), "100 in, 20 out, estimated false"},
	{"embeddings", embeddings, `{"data":[{"embedding":[-1.5e-3,2E+1]}],"usage":{"prompt_tokens":100}}`, "100 in, 0 out, estimated false"},

	{"a stream with no usage", chat, events(chatDelta, chatDelta, "[DONE]"), "111 in, 6 out, estimated true"},
	{"a stream that ends early", messages, events(messageStart, textDelta, textDelta), "100 in, 6 out, estimated true"},
	{"a number cut short", messages, events(messageStart, textDelta) + `data: {"usage":{"output_tokens":2`, "100 in, 3 out, estimated true"},
	{"counts that cannot be", messages, `{"usage":{"input_tokens":-5,"output_tokens":1e999}}`, "111 in, 50 out, estimated true"},
	{"a page", messages, "<html>", "111 in, 50 out, estimated true"},
	{"nothing", messages, "", "111 in, 50 out, estimated true"},
}

func TestUsageIsReadInAnyEncodingAndAnyPieces(t *testing.T) {
	for _, c := range bodies {
		for _, encoding := range encodings {
			body := compress(encoding, c.body)
			for _, size := range []int{1, 1 << 20} {
				r := at(t, c.path)
				u := r.answerInPieces(r.describe(ask("m1", 50, 300)), 200, body, size, true, "Content-Encoding: "+encoding).Usage
				equal(t, fmt.Sprint(c.name, " in ", encoding, " by ", size), spent(u)+u.Error, c.want)
			}
		}
	}
}

func TestAnAnswerCutAnywhereIsSettledAndLeavesNothingRunning(t *testing.T) {
	before := runtime.NumGoroutine()
	for _, encoding := range []string{"identity", "gzip", "br", "zstd", "unheard-of"} {
		body := compress(encoding, events(messageStart, textDelta, `{"usage":{"output_tokens":20}}`))
		for cut := range len(body) {
			r := at(t, messages)
			u := r.answerInPieces(r.describe(ask("m1", 50, 300)), 200, body[:cut], 16, false, "Content-Encoding: "+encoding).Usage
			if u.Spent["m1/input_tokens"] < 100 || u.Spent["m1/output_tokens"] < 1 || !u.Estimated && u.Spent["m1/output_tokens"] != 20 {
				t.Fatalf("%s cut at %d: %s", encoding, cut, spent(u))
			}
		}
	}
	if left := runtime.NumGoroutine() - before; left > 0 {
		t.Errorf("%d goroutines are left", left)
	}
}

func TestErrorsAreToldApart(t *testing.T) {
	failure := func(fields string) string { return `{"type":"error","error":{` + fields + `}}` }
	limit := failure(`"type":"rate_limit_error","code":"rate_limit_exceeded"`)
	for name, c := range map[string]struct {
		path    string
		status  int
		body    string
		headers []string
		fault   string
		refusal event.Refusal
		pause   time.Duration
	}{
		"an empty bucket":       {messages, 429, limit, append(anthropicBucket("Requests", 50, 0), "Retry-After: 7"), "rate_limit", event.RefusedQuota, 7 * time.Second},
		"a sharp rise":          {messages, 429, limit, append(anthropicBucket("Requests", 50, 40), "Retry-After: 7"), "rate_limit", event.RefusedPace, 7 * time.Second},
		"milliseconds first":    {chat, 429, limit, []string{"Retry-After: 7", "Retry-After-Ms: 1500"}, "rate_limit", event.RefusedPace, 1500 * time.Millisecond},
		"no time named":         {chat, 429, "Too Many Requests", []string{"Retry-After: NaN"}, "rate_limit", event.RefusedPace, time.Second},
		"Retry-After on a 200":  {messages, 200, used(1, 1), []string{"Retry-After: 59"}, "", 0, 0},
		"overloaded":            {messages, 529, failure(`"type":"overloaded_error"`), []string{"Retry-After: 7"}, "overloaded", 0, 0},
		"the monthly cap":       {messages, 429, failure(`"type":"rate_limit_error","details":{"error_code":"enforced_spend_limit_reached"}`), nil, "billing", event.RefusedBilling, 0},
		"a cap of one's own":    {messages, 400, failure(`"message":"You have reached your specified API usage limits."`), nil, "billing", event.RefusedBilling, 0},
		"payment":               {messages, 402, "", nil, "billing", event.RefusedBilling, 0},
		"no credit, compressed": {chat, 429, compress("br", failure(`"code":"insufficient_quota"`)), []string{"Content-Encoding: br"}, "billing", event.RefusedBilling, 0},
		"beyond any bucket":     {chat, 429, failure(`"code":"rate_limit_exceeded","message":"Request too large for m1"`), nil, "too_large", 0, 0},
		"a subscription's":      {messages, 429, limit, []string{"Anthropic-Ratelimit-Unified-Status: rejected", "Retry-After: 9000"}, "subscription_limit", event.RefusedQuota, 9000 * time.Second},
		"a bad request":         {chat, 400, failure(`"type":"invalid_request_error"`), nil, "error", 0, 0},
		"overloaded in a 200":   {messages, 200, events(messageStart, failure(`"type":"overloaded_error"`)), nil, "overloaded", 0, 0},
		"a limit in a 200":      {messages, 200, events(messageStart, limit), nil, "rate_limit", event.RefusedPace, time.Second},
		"an error event":        {responses, 200, events(`{"type":"error","code":"rate_limit_exceeded"}`), nil, "rate_limit", event.RefusedPace, time.Second},
		"a failed response":     {responses, 200, events(`{"response":` + failure(`"code":"insufficient_quota"`) + `}`), nil, "billing", event.RefusedBilling, 0},
	} {
		r := at(t, c.path)
		u := r.answer(r.describe(ask("m1", 50, 300)), c.status, c.body, c.headers...).Usage
		equal(t, name, []any{u.Error, u.Refusal, u.RetryAfter, u.Heavy}, []any{c.fault, c.refusal, c.pause, c.fault == "overloaded"})
		if c.status != 200 {
			equal(t, name, spent(u), "0 in, 0 out, estimated false")
		}
	}
}

func FuzzReaders(f *testing.F) {
	for _, c := range bodies {
		f.Add(ask("m1", 5, 5), c.body, uint8(0))
	}
	for i, encoding := range encodings {
		f.Add(compress(encoding, ask("m1", 5, 5)), compress(encoding, bodies[1].body), uint8(i))
	}
	f.Fuzz(func(t *testing.T, request, answer string, n uint8) {
		encoding := "Content-Encoding: " + encodings[int(n)%len(encodings)]
		r := at(t, chat)
		c := r.describe(request, encoding)
		u := r.answerInPieces(c, 200, answer, 1+int(n), true, encoding).Usage
		for _, amounts := range []map[string]float64{byPool(c.Draws), u.Spent, byPool(c.Estimate())} {
			for resource, amount := range amounts {
				if !(amount >= 0) || math.IsInf(amount, 0) || len(resource) > 120 || strings.ContainsAny(resource, " \n\"<") {
					t.Fatalf("%v of %q", amount, resource)
				}
			}
		}
	})
}
