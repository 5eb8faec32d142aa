package llm

import (
	"fmt"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// Refuse words a denial as the provider's own 429, or in the form that a coding agent shows to its user.
// X-Should-Retry, which the SDKs obey before any status, says whether to come back.
func (p *Provider) Refuse(
	in *event.Intent, v *event.Verdict, request http.Header, now time.Time,
) (status int, h http.Header, body []byte) {
	client := clientOf(request)
	message := provider.DescribeDenial(in, v)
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
