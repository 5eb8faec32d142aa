package llm_test

import (
	"fmt"
	"math"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
)

const (
	planToken = "Authorization: Bearer sk-ant-oat01-0123456789abcdef"
	unified   = "Anthropic-Ratelimit-Unified-"
	fiveHours = "subscription/5h"
)

var planReset = time.Now().Add(4 * time.Hour).Unix()

func planHeaders(used float64, more ...string) []string {
	return append([]string{organisation, unified + "Status: allowed", unified + "Overage-Status: rejected",
		fmt.Sprintf("%s5h-Utilization: %.2f", unified, math.Floor(used)/100), fmt.Sprint(unified, "5h-Reset: ", planReset)}, more...)
}

func TestASubscriptionIsDividedByWhatCallsWouldHaveCost(t *testing.T) {
	r := at(t, messages)
	// Opus costs five times what Haiku does. The headers are in whole percent, and lag by one call.
	takes := map[string]float64{"claude-opus-4-5": 0.5, "claude-haiku-4-5": 0.1}
	shown, charged := 10.3, map[string]float64{}
	for range 100 {
		for _, model := range []string{"claude-opus-4-5", "claude-haiku-4-5"} {
			u := r.answer(r.describe(ask(model, 1000, 4000), planToken), 200, used(1000, 1000), planHeaders(shown)...).Usage
			shown += takes[model]
			charged[model] += u.Spent[fiveHours]
		}
	}
	for model, each := range takes {
		if math.Abs(charged[model]/(100*each)-1) > 0.1 {
			t.Errorf("%s took %v%%, and is charged %.1f%%", model, 100*each, charged[model])
		}
	}
}

func TestOnlyAnAnswerTellsWhoPays(t *testing.T) {
	r := at(t, messages)
	call := func(headers ...string) string {
		c := r.describe(ask("m1", 5, 5), planToken)
		u := r.answer(c, 200, used(1, 1), headers...).Usage
		return fmt.Sprintf("looked a plan's %v, metered %v, drew %v", c.Model.Subscription, u.Model.Metered, u.Spent[fiveHours] > 0)
	}
	equal(t, "a federated token", call(organisation), "looked a plan's true, metered true, drew false")
	equal(t, "its next call", call(organisation), "looked a plan's false, metered false, drew false")
	r = at(t, messages)
	equal(t, "a subscription's", call(planHeaders(10)...), "looked a plan's true, metered false, drew true")
	extra := planHeaders(100, unified+"Status: rejected", unified+"Overage-Status: allowed")
	equal(t, "paid extra use", call(extra...), "looked a plan's true, metered true, drew false")
	equal(t, "is not held for the window", byPool(r.describe(ask("m1", 5, 5), planToken).Draws)[fiveHours], 0)
}

func TestMembersOfOneTeamAreNotPooled(t *testing.T) {
	r := at(t, messages)
	owner := func(token, account string) string {
		body := fmt.Sprintf(`{"model":"m1","metadata":{"user_id":"{\"account_uuid\":\"%s\"}"}}`, strings.Repeat(account, 36))
		return r.answer(r.describe(body, planToken+token), 200, used(1, 1), planHeaders(1)...).Owner
	}
	if first := owner("1", "a"); !strings.HasPrefix(first, "anthropic:o1/user-") || owner("2", "a") != first || owner("3", "b") == first {
		t.Errorf("the owner %q is not one account's alone", first)
	}
}

func TestOneModelsWeekLeavesTheOthersAlone(t *testing.T) {
	r := at(t, messages)
	covers := func(used float64) string {
		headers := planHeaders(used, unified+"Status: rejected", fmt.Sprint(unified, "Reset: ", planReset))
		u := r.answer(r.describe(ask("m1", 5, 5), planToken), 429, "", headers...).Usage
		return fmt.Sprint(u.CoveredGroup, " for ", u.RetryAfter.Round(time.Hour))
	}
	equal(t, "the five hours have room", covers(40), " for 4h0m0s")
	equal(t, "they have none", covers(100), "calls on the subscription for 4h0m0s")
}

func TestAChatGPTPlanIsReadFromAWebSocket(t *testing.T) {
	r := at(t, responses)
	h := header(webToken("ada", 1), "Chatgpt-Account-Id: a1")
	upgrade := provider.Request{URL: &url.URL{Path: "/backend-api/codex/responses"}, Header: h, Credential: r.Credential(h)}
	conversation := r.Provider.(provider.Converser).Converse(upgrade, nil)
	turn := func(heard ...string) provider.Reading {
		c, isTurn := conversation.Describe(strings.NewReader(`{"type":"response.create","model":"m1"}`))
		equal(t, "a subscription's turn", isTurn && c.Model.Subscription, true)
		for i, message := range heard {
			equal(t, message, conversation.Hear(strings.NewReader(message)), i == len(heard)-1)
		}
		reading := conversation.Read(&c, time.Second)
		reading.Meter.Finish(&reading.Usage, true)
		return reading
	}
	reading := turn(
		fmt.Sprintf(`{"type":"codex.rate_limits","rate_limits":{"primary":{"used_percent":42.5,"window_minutes":10080,"reset_at":%d},"secondary":null}}`, planReset),
		`{"type":"response.completed","response":`+used(100, 20)+`}`)
	equal(t, "the primary window", []any{len(reading.Limits), reading.Limits[0].Resource, reading.Limits[0].Remaining}, "[1 subscription/7d 57.5]")
	equal(t, "the turn", spent(reading.Usage), "100 in, 20 out, estimated false")

	u := turn(`{"type":"error","status_code":429,"error":{"type":"usage_limit_reached","resets_in_seconds":600},"headers":{"x-a":"b"}}`).Usage
	equal(t, "a refusal", []any{u.Status, u.Error, u.RetryAfter, u.Resend}, "[429 subscription_limit 10m0s false]")
	_, isTurn := conversation.Describe(strings.NewReader(`{"type":"response.cancel"}`))
	equal(t, "another message", isTurn, false)
}
