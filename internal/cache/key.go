package cache

import (
	"crypto/sha256"
	"encoding/binary"
	"hash/maphash"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
)

// A key names one answer for one credential.
type key struct {
	fingerprint [16]byte
	request     [16]byte
	// latest marks the slot that says which installation token last stored this request.
	latest bool
}

// digest covers the URL, the body and all headers but the harmless, since one that is not known may be a credential.
func digest(r *Request) [16]byte {
	var nameSpace [16]string
	names := nameSpace[:0]
	for name := range r.Header {
		if inKey(name) {
			names = append(names, name)
		}
	}
	if getsIndentedJSON(r.Header.Get("User-Agent")) {
		names = append(names, "User-Agent")
	}
	slices.Sort(names)
	var space [512]byte
	b := appendField(appendField(space[:0], r.Authority), r.URI)
	for _, name := range names {
		for _, value := range r.Header[name] {
			if r.Rotates && name == "Authorization" {
				value, _, _ = strings.Cut(value, " ") // the scheme stays, since GitHub's ETags cover it as it is spelt
			}
			b = appendField(appendField(b, name), value)
		}
	}
	if r.GraphQL {
		body := sha256.Sum256(r.Body)
		b = append(b, body[:]...)
	}
	whole := sha256.Sum256(b)
	return [16]byte(whole[:16])
}

func appendField(b []byte, field string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(field))), field...)
}

// inKey leaves out the headers that say nothing of who asks or for what, unless a provider takes a key in one.
func inKey(header string) bool { return !isHarmless(header) || provider.IsKeyHeader(header) }

func isHarmless(header string) bool {
	switch header {
	case "User-Agent", "Content-Length", "Te", "Priority",
		// The cache acts on these itself.
		"If-None-Match", "If-Modified-Since", "Cache-Control", "Pragma",
		// These trace one request, so no two have the same.
		"Traceparent", "Tracestate", "Baggage", "Sentry-Trace", "Newrelic", "Uber-Trace-Id", "X-Amzn-Trace-Id",
		"X-Cloud-Trace-Context", "B3", "X-B3-Traceid", "X-B3-Spanid", "X-B3-Parentspanid", "X-B3-Sampled",
		"X-Datadog-Trace-Id", "X-Datadog-Parent-Id", "X-Datadog-Sampling-Priority", "X-Datadog-Tags",
		"Request-Id", "X-Request-Id", "X-Correlation-Id", "X-Github-Request-Id":
		return true
	}
	return false
}

// isForOneCaller reports whether an answer must be neither stored nor shared.
func isForOneCaller(answer http.Header) bool {
	return answer["Set-Cookie"] != nil || parseDirectives(answer).noStore
}

// getsIndentedJSON errs towards yes, which only keeps such clients' entries apart by their exact User-Agent.
func getsIndentedJSON(userAgent string) bool {
	userAgent = strings.ToLower(userAgent)
	return slices.ContainsFunc(indentedFor, func(word string) bool { return strings.Contains(userAgent, word) })
}

var indentedFor = []string{"curl", "wget", "httpie", "mozilla", "safari", "firefox"}

// variant hashes the headers that an answer's Vary names and the key leaves out. It reports false for "Vary: *".
func (c *Cache) variant(answer, request http.Header) (uint64, bool) {
	var h maphash.Hash
	h.SetSeed(c.seed)
	for _, line := range answer["Vary"] {
		for name := range strings.SplitSeq(line, ",") {
			name = strings.TrimSpace(name)
			switch {
			case name == "*":
				return 0, false
			case name == "X-GitHub-OTP", inKey(http.CanonicalHeaderKey(name)): // the first only spares an allocation
				continue
			}
			for _, value := range request.Values(name) {
				h.WriteString(name)
				h.WriteByte(0)
				h.WriteString(value)
				h.WriteByte(0)
			}
		}
	}
	return h.Sum64(), true
}

// directives is what a Cache-Control header asks.
type directives struct {
	noStore bool
	// maxAge is the oldest copy that the caller accepts, and maxStale the oldest that it prefers to a wait.
	maxAge, maxStale time.Duration
}

const anyAge = time.Duration(math.MaxInt64)

func parseDirectives(h http.Header) directives {
	d := directives{maxAge: anyAge}
	if h["Cache-Control"] == nil && strings.EqualFold(h.Get("Pragma"), "no-cache") {
		d.maxAge = 0
	}
	for _, line := range h["Cache-Control"] {
		for directive := range strings.SplitSeq(line, ",") {
			name, value, hasValue := strings.Cut(directive, "=")
			name = strings.TrimSpace(name)
			switch {
			case strings.EqualFold(name, "no-store"):
				d.noStore = true
			case strings.EqualFold(name, "no-cache"):
				d.maxAge = 0
			case strings.EqualFold(name, "max-age"):
				d.maxAge = min(d.maxAge, seconds(value))
			case strings.EqualFold(name, "max-stale") && hasValue:
				d.maxStale = seconds(value)
			case strings.EqualFold(name, "max-stale"):
				d.maxStale = anyAge
			}
		}
	}
	// As in RFC 9111, max-stale lengthens max-age.
	if d.maxAge > 0 {
		d.maxAge += min(d.maxStale, anyAge-d.maxAge)
	}
	return d
}

// seconds reads what is malformed as 0, the strictest value.
func seconds(text string) time.Duration {
	n, _ := strconv.ParseUint(strings.Trim(text, `" `), 10, 31)
	return time.Duration(n) * time.Second
}

// namesTag compares weakly, since GitHub gives one body a weak tag with a 200 and a strong one with a 304.
func namesTag(ifNoneMatch []string, etag string) bool {
	for _, line := range ifNoneMatch {
		for tag := range strings.SplitSeq(line, ",") {
			if etag != "" && strings.TrimPrefix(strings.TrimSpace(tag), "W/") == strings.TrimPrefix(etag, "W/") {
				return true
			}
		}
	}
	return false
}
