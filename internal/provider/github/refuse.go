package github

import (
	"cmp"
	"encoding/json"
	"math"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// go-github fails every call locally, until Retry-After, once it has seen a link that ends like this one.
const secondaryLimitsURL = "https://docs.github.com/rest/using-the-rest-api/rate-limits-for-the-rest-api#about-secondary-rate-limits"

// Refuse words a denial so that GitHub's clients do the right thing: come back shortly, come back after the reset,
// or give up. The opening words are what they match on. The body is the same on every try, since controllers take
// a changed error for news and try again at once.
func Refuse(in *event.Intent, v *event.Verdict, userAgent string, now time.Time) (status int, h http.Header,
	body []byte) {
	var pool event.PoolState
	if len(v.Pools) > 0 {
		pool = v.Pools[0]
	}
	pool.Resource = cmp.Or(pool.Resource, in.Resource, core)
	// This server replaces our message with its own if it recognises a rate limit, and the model never sees why.
	hidesMessage := strings.HasPrefix(userAgent, "github-mcp-server")

	h = http.Header{"Date": {now.UTC().Format(http.TimeFormat)}}
	wait := max(1, int64(math.Ceil(v.RetryAt.Sub(now).Seconds())))
	var answer struct {
		Message          string `json:"message"`
		DocumentationURL string `json:"documentation_url,omitempty"`
	}
	switch v.Retry {
	case event.RetryShortly:
		untilReset := v.Reason == event.DeferUntilReset || v.Reason == event.HardLimitReached ||
			v.Reason == event.BudgetExhausted
		answer.Message = "You have exceeded a secondary rate limit. " + deferral(in, v, pool, untilReset)
		h.Set("Retry-After", strconv.FormatInt(wait, 10))
		stopsEverything := v.Reason == event.SecondaryLimit && !in.Write || v.Reason == event.ProviderUnavailable
		if stopsEverything && !hidesMessage {
			answer.DocumentationURL = secondaryLimitsURL
		}
	case event.RetryAfterReset:
		answer.Message = "API rate limit exceeded. " + deferral(in, v, pool, true)
		h.Set("Retry-After", strconv.FormatInt(wait, 10))
		if !hidesMessage {
			limit := strconv.FormatFloat(pool.Limit, 'f', 0, 64)
			h.Set(limitHeader, limit)
			h.Set(usedHeader, limit)
			h.Set(remainingHeader, "0")
			h.Set(resetHeader, strconv.FormatInt(max(now.Unix()+1, v.RetryAt.Add(time.Second-1).Unix()), 10))
			h.Set(resourceHeader, text.Printable(pool.Resource))
		}
	default:
		answer.Message = strings.TrimSpace("ratelord: denied by policy "+defuse(v.Rule)) + ": " +
			reasonWords(v.Reason) +
			" (pool " + defuse(pool.Resource) + "). Retrying will not help."
	}

	if strings.HasPrefix(userAgent, "git/") { // git shows no other type
		h.Set("Content-Type", "text/plain; charset=utf-8")
		body = []byte(answer.Message + "\n")
	} else {
		h.Set("Content-Type", "application/json; charset=utf-8")
		body, _ = json.Marshal(answer) // strings always marshal
	}
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Content-Length", strconv.Itoa(len(body)))
	return http.StatusForbidden, h, body
}

func deferral(in *event.Intent, v *event.Verdict, pool event.PoolState, untilReset bool) string {
	message := "ratelord deferred this request: " + reasonWords(v.Reason) + " (pool " + defuse(pool.Resource)
	if v.Rule != "" {
		message += ", rule " + defuse(v.Rule)
	}
	message += ")."
	if untilReset && !pool.Reset.IsZero() {
		message += " The pool resets at " + pool.Reset.UTC().Format("15:04") + " UTC."
	}
	message += sentence(v.Why) + sentence(v.Advice)
	aboutQuota := untilReset || v.Reason == event.RiskTooHigh
	if in.Identity == event.Anonymous && aboutQuota {
		message += " The request had no token, so it drew on the small quota of this network address: " +
			"authenticate, as by setting GH_TOKEN or GITHUB_TOKEN."
	}
	if in.DefaultWait && v.Reason != event.QueueFull && v.Reason != event.ShuttingDown {
		message += " To be held instead, use `ratelord run --max-wait 62m` or the header X-Ratelord-Max-Wait."
	}
	return message
}

var reasons = map[string]string{
	event.HardLimitReached:    "the quota left does not cover it",
	event.DeferUntilReset:     "it has to wait for the next window",
	event.RiskTooHigh:         "the pool is likely to run dry before its reset",
	event.PolicyViolation:     "a rule forbids it",
	event.PolicyWait:          "a rule makes it wait",
	event.BudgetExhausted:     "the caller's budget does not cover it",
	event.SecondaryLimit:      "GitHub would refuse requests at this pace",
	event.ProviderUnavailable: "GitHub is failing",
	event.AwaitingAnswers:     "earlier requests have yet to be answered",
	event.QueueFull:           "too many requests are being held",
	event.OperatorPaused:      "an operator paused this agent",
	event.ShuttingDown:        "the proxy is shutting down",
}

func reasonWords(reason string) string {
	return cmp.Or(reasons[reason], defuse(reason), "no reason was given")
}

// sentence returns the arbiter's words as one more sentence of a message, or "".
func sentence(words string) string {
	if words = strings.TrimRight(defuse(words), ". "); words == "" {
		return ""
	}
	return " " + words + "."
}

// telltales are the phrases by which clients tell the shapes of refusal apart.
var telltales = regexp.MustCompile(`(?i)secondary rate limit|secondary rate|rate limit|attempts exceeded|abuse`)

// defuse keeps a name from changing how a client takes the message.
func defuse(name string) string {
	return telltales.ReplaceAllStringFunc(text.Printable(provider.Redact(name)), func(phrase string) string {
		if strings.Contains(phrase, " ") {
			return strings.ReplaceAll(phrase, " ", "_")
		}
		return phrase[:2] + "-" + phrase[2:]
	})
}
