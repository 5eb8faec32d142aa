package llm

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

var reasons = map[string]string{
	event.HardLimitReached:    "the rate limit has no room for it",
	event.DeferUntilReset:     "it has to wait for the rate limit to refill",
	event.RiskTooHigh:         "the agent is past its share of the rate limit",
	event.PolicyViolation:     "a rule forbids it",
	event.PolicyWait:          "a rule makes it wait",
	event.BudgetExhausted:     "the caller's budget is used up",
	event.SecondaryLimit:      "the provider has asked for a pause",
	event.ProviderUnavailable: "the provider is failing",
	event.AwaitingAnswers:     "earlier requests have yet to be answered",
	event.QueueFull:           "too many requests are being held",
	event.ShuttingDown:        "the proxy is shutting down",
	event.OperatorPaused:      "an operator paused this agent",
}

// Refuse words a denial as the provider's own 429, or in the form that a coding agent shows to its user.
// X-Should-Retry, which the SDKs obey before any status, says whether to come back.
func (p *Provider) Refuse(
	in *event.Intent, v *event.Verdict, request http.Header, now time.Time,
) (status int, h http.Header, body []byte) {
	client := clientOf(request)
	message := describeDenial(in, v)
	var retryAfter time.Duration
	status = client.final
	switch wait := v.RetryAt.Sub(now); {
	case v.Retry != event.RetryShortly && v.Retry != event.RetryAfterReset:
		message += " Retrying will not help."
	case wait > client.soon:
		message += " Retrying will not help before " + v.RetryAt.UTC().Format("2006-01-02 15:04") + " UTC."
	default:
		retryAfter = min(seconds(max(1, math.Ceil(wait.Seconds()))), client.longestRetry)
		message += fmt.Sprintf(" Try again in %.0fs.", retryAfter.Seconds())
		status = http.StatusTooManyRequests
	}
	if client.final != anySDK.final && request.Get("Upgrade") != "" && in.Model == nil {
		status = http.StatusUpgradeRequired // Codex then asks over HTTP at once, where it shows a refusal
	}
	body = p.api.ErrorBody(status, text.Printable(provider.Redact(message)), retryAfter)
	h = errorHeader(body)
	h.Set("Date", now.UTC().Format(http.TimeFormat))
	h.Set("X-Should-Retry", strconv.FormatBool(retryAfter > 0))
	if retryAfter > 0 {
		h.Set("Retry-After", strconv.Itoa(int(retryAfter.Seconds())))
	}
	return status, h, body
}

func describeDenial(in *event.Intent, v *event.Verdict) string {
	resource := in.Resource
	if len(v.Pools) > 0 {
		resource = cmp.Or(v.Pools[0].Resource, resource)
	}
	message := fmt.Sprintf("ratelord refused this request: %s (pool %s", cmp.Or(reasons[v.Reason], v.Reason), resource)
	if v.Rule != "" {
		message += ", rule " + v.Rule
	}
	if v.Why != "" {
		return message + "). " + v.Why
	}
	return message + ")."
}

// Error puts a message of ratelord's own where the provider's SDKs look for one.
func (p *Provider) Error(status int, message string) (http.Header, []byte) {
	body := p.api.ErrorBody(status, message, 0)
	return errorHeader(body), body
}

func errorHeader(body []byte) http.Header {
	return http.Header{
		"Content-Type": {"application/json"}, "Content-Length": {strconv.Itoa(len(body))},
		"X-Content-Type-Options": {"nosniff"}, "Cache-Control": {"no-store"},
	}
}

// ErrorType is what both Anthropic and OpenAI call an error of this status.
func ErrorType(status int) string {
	switch {
	case status == http.StatusTooManyRequests:
		return "rate_limit_error"
	case status == http.StatusUnauthorized || status == http.StatusProxyAuthRequired:
		return "authentication_error"
	case status == http.StatusForbidden:
		return "permission_error"
	case status >= http.StatusInternalServerError:
		return "api_error"
	}
	return "invalid_request_error"
}
