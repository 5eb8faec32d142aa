package llm_test

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider"
)

const (
	organisation = "Anthropic-Organization-Id: o1"
	cachedUsage  = `{"usage":{"input_tokens":50,"cache_creation_input_tokens":%d,"cache_read_input_tokens":%d,"output_tokens":1}}`
)

// session is a prompt whose first line always changes, with the same rules and then some turns of a session's own.
func session(line int, name string, turns int) string {
	var texts []string
	for i := range turns {
		texts = append(texts, fmt.Sprintf(`{"content":"%s %d %s"}`, name, i, strings.Repeat("word ", 600)))
	}
	return fmt.Sprintf(`{"model":"m1","system":[{"text":"cch=%05d"},{"text":%q,"cache_control":{"type":"ephemeral"}}],"messages":[%s]}`,
		line, strings.Repeat("rule ", 12000), strings.Join(texts, ","))
}

func wantInput(t *testing.T, what string, c *provider.Call, least, most float64) {
	t.Helper()
	if got := byPool(c.Draws)["m1/input_tokens"]; got < least || got > most {
		t.Errorf("%s is put at %v tokens; want %v to %v", what, got, least, most)
	}
}

func TestACachedPromptIsKnownThoughItsStartChanges(t *testing.T) {
	r := at(t, messages)
	r.answer(r.describe(session(1, "long", 60)), 200, fmt.Sprintf(cachedUsage, 60000, 0))
	wantInput(t, "a new session with the same rules", r.describe(session(2, "short", 1)), 600, 1000)
	r.answer(r.describe(session(2, "short", 1)), 200, fmt.Sprintf(cachedUsage, 750, 15000))
	wantInput(t, "the long one's next turn", r.describe(session(3, "long", 61)), 600, 1000)
	wantInput(t, "the short one's", r.describe(session(4, "short", 2)), 600, 1000)
}

func TestACacheThatKeepsMissingIsNotCountedOn(t *testing.T) {
	r := at(t, messages)
	for line := range 3 {
		r.answer(r.describe(session(line, "s", 1)), 200, fmt.Sprintf(cachedUsage, 16000, 0))
	}
	wantInput(t, "after two misses", r.describe(session(3, "s", 1)), 16000, 16100)
	wantInput(t, "another agent's", r.describe(session(3, "s", 1), "Agent: other"), 0, 100)
	r.answer(r.describe(session(3, "s", 1)), 200, fmt.Sprintf(cachedUsage, 0, 16000))
	wantInput(t, "after a hit", r.describe(session(4, "s", 1)), 0, 100)
}

func TestAnEstimateHasAMarginUntilItIsProved(t *testing.T) {
	r := at(t, messages)
	margins := func(c *provider.Call) (all []float64) {
		for _, draw := range c.Estimate() {
			all = append(all, draw.Margin)
		}
		return all
	}
	c := r.describe(ask("m1", 4000, 3000))
	equal(t, "with no answer yet", margins(c), "[0 506 256]")
	r.answer(c, 429, "")
	equal(t, "once refused", margins(c), "[0 0 0]")
	for range 3 {
		r.answer(r.describe(ask("m1", 4000, 3000)), 200, used(750, 300))
	}
	equal(t, "after three equal answers", margins(r.describe(ask("m1", 4000, 3000))), "[0 0 0]")
}

func TestWhetherMaxTokensIsChargedIsLearnt(t *testing.T) {
	r := at(t, chat)
	drawn := func(remaining int) float64 {
		r.answer(r.describe(ask("m1", 16000, 5)), 200, used(15, 20), openAIBucket("Tokens", 3e4, remaining, "soon")...)
		return byPool(r.describe(ask("m1", 16000, 5)).Draws)["m1/tokens"]
	}
	equal(t, "a low level proves nothing", drawn(13000), 16000)
	equal(t, "it fell by less than the bound", drawn(12985), 35)
	equal(t, "a full bucket", drawn(29985), 35)
	equal(t, "it fell by the bound", drawn(13985), 16000)

	r = at(t, messages)
	r.answer(r.describe(ask("m1", 6000, 5)), 200, used(15, 20))
	r.answer(r.describe(ask("m1", 6000, 5)), 429, "", anthropicBucket("Output-Tokens", 8000, 3000)...)
	equal(t, "refused with room for its answer", byPool(r.describe(ask("m1", 6000, 5)).Draws)["m1/output_tokens"], 6000)
}

func TestWhichModelsShareALimitIsLearnt(t *testing.T) {
	r := at(t, messages)
	limited := func(model string, remaining int) string {
		headers := append(anthropicBucket("Requests", 50, remaining), organisation)
		return r.answer(r.describe(ask(model, 5, 5)), 200, used(1, 1), headers...).Limits[0].Resource
	}
	for i := range 3 {
		limited("saga-7", 30-2*i)
		limited("saga-7-1", 29-2*i)
		equal(t, "one with a limit of its own", limited("saga-7-2", 49-i), "saga-7-2/requests")
	}
	equal(t, "two that fall together", limited("saga-7", 24)+" "+limited("saga-7-1", 23), "saga-7/shared_requests saga-7/shared_requests")
	equal(t, "until one is fuller than the other can be", limited("saga-7-1", 49), "saga-7-1/requests")

	limited("claude-sonnet-4-5", 10)
	equal(t, "the same for those believed to share", limited("claude-sonnet-4-6", 49), "claude-sonnet-4-6/requests")
}

func TestALowerLimitOfAWorkspaceOrATierIsItsOwn(t *testing.T) {
	r := at(t, messages)
	limited := func(body, workspace string, limit int) string {
		headers := slices.Concat(anthropicBucket("Requests", limit, limit-1), []string{organisation, "Anthropic-Workspace-Id: " + workspace})
		return r.answer(r.describe(body, "X-Api-Key: "+workspace), 200, used(1, 1), headers...).Limits[0].Resource
	}
	plain := ask("m1", 5, 5)
	equal(t, "the first that is seen", limited(plain, "tight", 4), "m1/requests")
	equal(t, "a higher one", limited(plain, "roomy", 1000), "m1/requests")
	equal(t, "the lower one again", limited(plain, "tight", 4), "m1/requests:tight")
	equal(t, "a tier's", limited(`{"model":"m1","speed":"fast"}`, "roomy", 20), "m1/requests:fast")
	equal(t, "a long context's", limited(ask("m1", 5, 1e6), "roomy", 20), "m1/requests:long")
	equal(t, "a plain call's draws", len(r.describe(plain, "X-Api-Key: roomy").Draws), 3)
	equal(t, "a limit that was lowered", limited(plain, "roomy", 500), "m1/requests")
}

func webToken(subject string, issued int) string {
	claims := fmt.Appendf(nil, `{"iss":"issuer","sub":%q,"iat":%d}`, subject, issued)
	return "Authorization: Bearer e30." + base64.RawURLEncoding.EncodeToString(claims) + ".c2ln"
}

func TestAnOwnerOutlastsItsTokens(t *testing.T) {
	r := at(t, chat)
	owner := func(token string, status int) string {
		return r.answer(r.describe(ask("m1", 5, 5), token), status, used(1, 1)).Owner
	}
	first := owner(webToken("ada", 1), 200)
	if !strings.HasPrefix(first, "openai:user-") || owner(webToken("ada", 2), 200) != first || owner(webToken("bob", 1), 200) == first {
		t.Errorf("the owner %q is not one subject's alone", first)
	}
	equal(t, "a token that was not accepted", owner(webToken("ada", 3), 401), "")
}

func TestALimitEnforcedByTheSecondIsLearnt(t *testing.T) {
	r := at(t, messages)
	burst := func(status, remaining int) float64 {
		return r.answer(r.describe(ask("m1", 5, 5)), status, "", anthropicBucket("Requests", 240, remaining)...).Limits[0].Burst
	}
	equal(t, "refusals with less than a second's worth used", burst(429, 239)+burst(429, 239), 0)
	equal(t, "refusals that the headers explain", burst(429, 0)+burst(429, 0), 0)
	equal(t, "one that they do not", burst(429, 236), 0)
	equal(t, "a second", burst(429, 236), 4)
	equal(t, "a later answer", burst(200, 239), 4)
}
