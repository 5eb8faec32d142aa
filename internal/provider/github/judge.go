package github

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/header"
)

// PeekSize is how much of an answer's body Judge needs. Every refusal is far shorter.
const PeekSize = 4096

const (
	// nearTimeout is just short of the 10 s after which GitHub ends a request.
	nearTimeout = 9 * time.Second
	// longestRetryAfter keeps one wild header from stopping an owner for more than a window.
	longestRetryAfter = time.Hour
)

// NeedsBody reports whether an answer with this status could be a refusal, which only its body can tell.
func NeedsBody(c Call, status int) bool {
	switch status {
	case http.StatusForbidden, http.StatusTooManyRequests:
		return true
	case http.StatusOK:
		return c.GraphQL
	case http.StatusUnprocessableEntity:
		return c.Write
	}
	return false
}

// Judge says what an answer cost and whether it is a refusal. head is the start of the body as it came, gzipped or
// not, where NeedsBody asks for it.
func Judge(c Call, status int, h http.Header, head []byte, elapsed time.Duration) event.Usage {
	u := event.Usage{Status: status, Cost: c.Cost, Elapsed: elapsed, Date: ParseDate(h)}
	if NeedsBody(c, status) {
		u.Refusal = refusalOf(&c, status, h, head)
	}
	if u.Refusal != 0 {
		u.RetryAfter = retryAfter(h, u.Date)
		u.Covers = ReachOf(u.Refusal, c.Write)
		u.Resend = status != http.StatusOK || !c.Write || ranNothing(head)
	}

	switch {
	case u.Resend, u.Refusal == event.RefusedQuota,
		status == http.StatusUnauthorized, // billed to the anonymous bucket, not to this pool
		status == http.StatusNotModified && !c.Anonymous && !answersAnonymous(h),
		status == http.StatusFound && (c.Family == "tarball" || c.Family == "zipball"):
		u.Cost = 0
	case u.Refusal != 0: // a part of it was run
		u.Cost = min(u.Cost, 1)
	}

	gateway := status == http.StatusBadGateway || status == http.StatusGatewayTimeout
	openEnded := c.GraphQL || strings.HasSuffix(c.Resource, search)
	u.Heavy = gateway && openEnded || status >= http.StatusInternalServerError && elapsed >= nearTimeout ||
		status == http.StatusTooManyRequests && u.Refusal == 0
	return u
}

// ReachOf says what a refusal covers. GitHub's secondary limits are on the whole account.
func ReachOf(refusal event.Refusal, write bool) event.Reach {
	switch {
	case refusal == event.RefusedQuota:
		return event.CoversPool
	case refusal == event.RefusedCreation && write:
		return event.CoversWrites
	}
	return event.CoversOwner
}

// answersAnonymous recognises an answer to a caller without credentials, who pays for a 304 too.
func answersAnonymous(h http.Header) bool {
	return header.First(h, limitHeader) == "60" && strings.HasPrefix(header.First(h, "Cache-Control"), "public")
}

// refusalOf finds a refusal only where GitHub speaks of the account's limits, since that holds everyone who shares it.
func refusalOf(c *Call, status int, h http.Header, head []byte) event.Refusal {
	refusal, message, explained := readRefusal(head)
	if refusal != 0 || status != http.StatusForbidden && status != http.StatusTooManyRequests {
		return refusal
	}
	told, message := header.First(h, "Retry-After") != "", strings.ToLower(message)
	speaksOfPace := strings.Contains(message, "rate limit") || strings.Contains(message, "too many requests")
	switch {
	case strings.Contains(message, "server load"):
		return 0 // one request was too heavy
	case explained && !told && (status == http.StatusForbidden || !speaksOfPace):
		return 0 // an ordinary failure, even if it took the last of the quota
	case header.First(h, remainingHeader) == "0":
		return event.RefusedQuota
	case c.Resource == web || c.Resource == uploads: // their limits are their own, and leave the API alone
		if told {
			return event.RefusedQuota
		}
	case status == http.StatusTooManyRequests || told:
		return event.RefusedPace
	}
	return 0
}

// retryAfter returns 0 if the answer names no wait.
func retryAfter(h http.Header, date time.Time) time.Duration {
	value := header.First(h, "Retry-After")
	seconds, err := strconv.ParseFloat(value, 64)
	if err != nil {
		until, err := http.ParseTime(value)
		if err != nil {
			return 0
		}
		if date.IsZero() {
			date = time.Now()
		}
		seconds = until.Sub(date).Seconds()
	}
	if seconds >= 0 { // false for NaN too
		return time.Duration(min(max(seconds, 1), longestRetryAfter.Seconds()) * float64(time.Second))
	}
	return 0
}
