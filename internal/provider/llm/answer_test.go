package llm_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/openai"
	"github.com/ratelord/ratelord/internal/schema/event"
)

func anthropicBucket(name string, limit, remaining any) []string {
	prefix := "Anthropic-Ratelimit-" + name
	return []string{fmt.Sprint(prefix, "-Limit: ", limit), fmt.Sprint(prefix, "-Remaining: ", remaining), prefix + "-Reset: 2026-01-01T00:00:01Z"}
}

func openAIBucket(name string, limit, remaining int, reset string) []string {
	return []string{
		fmt.Sprint("X-Ratelimit-Limit-", name, ": ", limit), fmt.Sprint("X-Ratelimit-Remaining-", name, ": ", remaining), "X-Ratelimit-Reset-" + name + ": " + reset,
	}
}

func (r route) limits(headers ...[]string) (words []string) {
	for _, l := range r.answer(r.describe(ask("m1", 5, 5)), 200, used(1, 1), slices.Concat(headers...)...).Limits {
		words = append(words, fmt.Sprintf("%s %v±%v of %v in %v;", l.Resource, l.Remaining, l.Rounding, l.Limit, l.Period))
	}
	return words
}

func TestAnthropicsBuckets(t *testing.T) {
	three := slices.Concat(anthropicBucket("Requests", 50, 49), anthropicBucket("Input-Tokens", 30000, 29000), anthropicBucket("Output-Tokens", 8000, 8000))
	const want = "[m1/requests 49±0 of 50 in 1m0s; m1/input_tokens 29000±500 of 30000 in 1m0s; m1/output_tokens 8000±500 of 8000 in 1m0s;"
	r := at(t, messages)
	equal(t, "a sum", r.limits(three, anthropicBucket("Tokens", 38000, 37000)), want+"]")
	equal(t, "a repeat", r.limits(three, anthropicBucket("Tokens", 8000, 8000)), want+"]")
	equal(t, "a workspace's", r.limits(three, anthropicBucket("Tokens", 9000, 7000), []string{"Anthropic-Workspace-Id: w1"}), want+" m1/tokens:w1 7000±500 of 9000 in 1m0s;]")
	equal(t, "drawn on by its key", byPool(r.describe(ask("m1", 5, 5)).Draws)["m1/tokens:w1"], 2)
	equal(t, "and by no other", len(byPool(r.describe(ask("m1", 5, 5), "X-Api-Key: another").Draws)), 3)
	equal(t, "only a sum", r.limits(anthropicBucket("Tokens", 9000, 10000)), "[m1/tokens 9000±500 of 9000 in 1m0s;]")
	equal(t, "nonsense", r.limits(anthropicBucket("Requests", 0, 0), anthropicBucket("Input-Tokens", "Inf", 1), anthropicBucket("Output-Tokens", 5, "")), "[]")
	equal(t, "an unknown model's", r.answer(r.describe("{}"), 200, "", three...).Limits, "[]")
}

func TestOpenAIsPeriodIsInferred(t *testing.T) {
	for _, c := range []struct {
		limit, remaining int
		reset, want      string
	}{
		{500, 499, "120ms", "1m0s"}, {3, 1, "20.4s", "1m0s"}, {30000, 29990, "19ms", "1m0s"}, {9e7, 9e7 - 30, "0s", "1m0s"},
		{500, 500, "0s", "1m0s"}, {60, 0, "1m30s", "1m0s"}, {60, 30, "30s", "1m0s"}, {60, 30, "soon", "1m0s"},
		{200, 199, "7m12s", "24h0m0s"}, {200, 0, "23h59m1.5s", "24h0m0s"}, {100, 50, "30m0s", "1h0m0s"}, {100, 50, "4.95s", "10s"},
	} {
		equal(t, c.reset, at(t, chat).limits(openAIBucket("Requests", c.limit, c.remaining, c.reset)),
			fmt.Sprintf("[m1/requests %v±0 of %v in %s;]", float64(c.remaining), float64(c.limit), c.want))
	}
	equal(t, "a stated period", at(t, chat).limits(openAIBucket("Tokens", 100, 50, "5"), []string{"X-Ratelimit-Renewalperiod-Tokens: 10"}), "[m1/tokens 50±0 of 100 in 10s;]")
	equal(t, "a project's", at(t, chat).limits(openAIBucket("Project-Tokens", 100, 50, "30s"), []string{"Openai-Project: p1"}), "[m1/tokens:p1 50±0 of 100 in 1m0s;]")
}

func TestTheOwnerIsTheOrganisation(t *testing.T) {
	owner := func(r route, line string) string { return r.answer(r.describe(ask("m1", 5, 5)), 200, "", line).Owner }
	equal(t, "Anthropic", owner(at(t, messages), "Anthropic-Organization-Id: o1"), "anthropic:o1")
	equal(t, "OpenAI", owner(at(t, chat), "Openai-Organization: o1"), "openai:o1")
	equal(t, "another host", owner(route{openai.New("llm.example"), t, chat}, "Openai-Organization: o1"), "openai:o1@llm.example")
	equal(t, "none", owner(at(t, chat), "Server: any"), "")
}

// A recording is a line of the file that RATELORD_TEST_RECORDINGS names.
type recording struct {
	Provider string
	Status   int
	Headers  map[string]string
}

const ownRecordings = `{"provider":"anthropic","status":200,"headers":{"anthropic-ratelimit-requests-limit":"50","anthropic-ratelimit-requests-remaining":"48","anthropic-ratelimit-requests-reset":"2026-01-01T00:00:02Z","date":"Thu, 01 Jan 2026 00:00:03 GMT","retry-after":"9"}}
{"provider":"openai","status":400,"headers":{"x-ratelimit-limit-requests":"1000","x-ratelimit-remaining-requests":"990","x-ratelimit-reset-requests":"14m24s","date":"Thu, 01 Jan 2026 00:00:03 GMT"}}`

func TestRecordedHeadersAreRead(t *testing.T) {
	data := []byte(ownRecordings)
	if path := os.Getenv("RATELORD_TEST_RECORDINGS"); path != "" {
		var err error
		if data, err = os.ReadFile(path); err != nil {
			t.Fatal(err)
		}
	}
	answers, buckets := map[string]int{}, map[time.Duration]int{}
	for line := range bytes.Lines(data) {
		var recorded recording
		if err := json.Unmarshal(line, &recorded); err != nil {
			t.Fatal(err)
		}
		if recorded.Provider == "anthropic" || recorded.Provider == "openai" {
			answers[recorded.Provider]++
			for _, l := range recorded.check(t) {
				buckets[l.Period]++
			}
		}
	}
	if t.Logf("answers: %v; buckets by period: %v", answers, buckets); len(answers) != 2 {
		t.Error("a provider is missing")
	}
}

func (recorded recording) check(t *testing.T) []event.Limits {
	r, spelling, kinds := at(t, chat), "x-ratelimit-%[2]s-%[1]s", []string{"requests", "tokens"}
	h := http.Header{}
	for name, value := range recorded.Headers {
		h.Set(name, value)
	}
	if recorded.Provider == "anthropic" {
		r, spelling = at(t, messages), "anthropic-ratelimit-%s-%s"
		if h.Get("anthropic-ratelimit-input-tokens-limit") != "" {
			kinds = []string{"requests", "input-tokens", "output-tokens"}
		}
	}
	field := func(kind, name string) string { return h.Get(fmt.Sprintf(spelling, kind, name)) }
	kinds = slices.DeleteFunc(kinds, func(kind string) bool { return field(kind, "limit") == "" })
	reading := r.Read(r.describe(ask("m1", 5, 5)), provider.Answer{Status: recorded.Status, Header: h})
	if len(kinds) == 0 || len(reading.Limits) != len(kinds) || reading.Usage.Refusal != 0 || reading.Usage.Date.IsZero() {
		t.Fatalf("%v was read as %+v", h, reading)
	}
	for i, l := range reading.Limits {
		kind := kinds[i]
		equal(t, kind, fmt.Sprintf("%s %.0f %.0f", l.Resource, l.Remaining, l.Limit),
			"m1/"+strings.ReplaceAll(kind, "-", "_")+" "+field(kind, "remaining")+" "+field(kind, "limit"))
		if reset, err := time.ParseDuration(field(kind, "reset")); err != nil {
			equal(t, kind, l.Reset.Format(time.RFC3339), field(kind, "reset"))
		} else if off := (l.Reset.Sub(reading.Usage.Date) - reset).Seconds(); math.Abs(off) > l.Period.Seconds()/l.Limit+0.002 {
			t.Errorf("a period of %v puts the reset %vs off in %v", l.Period, off, h)
		}
	}
	return reading.Limits
}
