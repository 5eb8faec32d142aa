package generic

import (
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/provider"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

// noon is 1800014400 in epoch seconds.
var noon = time.Date(2027, 1, 15, 12, 0, 0, 0, time.UTC)

func headerOf(lines string) http.Header {
	h := http.Header{}
	for line := range strings.SplitSeq(lines, "|") {
		name, value, _ := strings.Cut(line, ": ")
		h.Add(name, value)
	}
	return h
}

func TestTheDialectsOfLimitHeaders(t *testing.T) {
	for lines, want := range map[string]string{
		"X-RateLimit-Limit: 60|X-RateLimit-Remaining: 9|X-RateLimit-Reset: 1800014430":                       " 9/60 in 30s;",
		"X-Rate-Limit-Limit: 60|X-Rate-Limit-Remaining: 9|X-Rate-Limit-Reset: 1800014430500":                 " 9/60 in 30.5s;",
		"X-Sentry-Rate-Limit-Limit: 40|X-Sentry-Rate-Limit-Remaining: 3|X-Sentry-Rate-Limit-Reset: 1":        " 3/40 in 1s;",
		"X-RateLimit-Limit: 60|X-RateLimit-Remaining: 0|X-RateLimit-Reset: 2027-01-15T12:02Z":                " 0/60 in 2m0s;",
		"X-RateLimit-Limit: 5|X-RateLimit-Remaining: 1|X-RateLimit-Reset-After: 1.5|X-RateLimit-Bucket: abc": "abc 1/5 in 1.5s;",
		"X-Rate-Limit: 700|X-Rate-Limit-Remaining: 699":                                                      " 699/700 in 0s;",
		"RateLimit-Limit: 3|RateLimit-Remaining: 2|RateLimit-Reset: 4|RateLimit-Policy: 3;w=4":               " 2/3 in 4s;",
		"RateLimit: limit=3, remaining=2, reset=4":                                                           " 2/3 in 4s;",
		`RateLimit: "a";r=2;t=4, "b";r=7;t=50|RateLimit-Policy: "a";q=3;w=4, "b";q=9;w=60`:                   "a 2/3 in 4s;b 7/9 in 50s;",
		`RateLimit: "api";r=2;t=4|RateLimit-Policy: "fixed window";"api";q=500;w=300`:                        "api 2/500 in 4s;",
		"X-RateLimit-Limit-Req-Minute: 60|X-RateLimit-Remaining-Req-Minute: 8":                               "req_minute 8/60 in 0s;",
		"X-Shopify-Shop-Api-Call-Limit: 32/40":                                                               " 8/40 in 0s;",
		"RateLimit-Limit: 360|RateLimit-Observed: 4|RateLimit-Remaining: 26|RateLimit-Reset: 1800014405":     " 26/30 in 5s;",

		"X-RateLimit-Limit: 5|X-RateLimit-Remaining: 9":                               "ignored",
		"X-RateLimit-Limit: 0|X-RateLimit-Remaining: 0":                               "ignored",
		"X-RateLimit-Limit: 5|X-RateLimit-Remaining: -1":                              "ignored",
		"X-RateLimit-Limit: NaN|X-RateLimit-Remaining: 1":                             "ignored",
		"X-RateLimit-Limit: 5|X-RateLimit-Remaining: 0|X-RateLimit-Reset: 1500000000": "ignored",
		"X-RateLimit-Limit: 5|X-RateLimit-Remaining: 0|X-RateLimit-Reset: soon":       "ignored",
	} {
		found, senseless := readHeaders(headerOf(lines), noon)
		got := strings.Repeat("ignored", len(senseless))
		for _, s := range found {
			got += fmt.Sprintf("%s %v/%v in %v;", s.name, s.remaining, s.limit, s.reset.in)
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", lines, got, want)
		}
	}
}

func describe(t interface{ Fatal(...any) }, p *Provider, path string) provider.Call {
	h := http.Header{"X-Api-Key": {"k-0123456789abcdef"}}
	call, err := p.Describe(provider.Request{Method: http.MethodGet, URL: &url.URL{Path: path}, Header: h, Credential: p.Credential(h)})
	if err != nil {
		t.Fatal(err)
	}
	return call
}

func TestARouteKeepsOnlyPlainWords(t *testing.T) {
	p := New("generic", "api.example.com")
	for path, want := range map[string]string{
		"/api/chat.postMessage":             "/api/chat.postMessage",
		"/v2/users/42/posts":                "/v2/users/{id}/posts",
		"/services/T024/B99/xQ2mK7pL4vB8nR": "/services/{id}/{id}/{id}",
		"/bot123:k-0123456789abcdef/getMe":  "/{id}/getMe",
		"/tokens/hunter":                    "/tokens/{id}",
	} {
		if got := describe(t, p, path).Route; got != want {
			t.Errorf("%s is %s, want %s", path, got, want)
		}
	}
}

func TestNoAnswerGivesALimitThatCannotBeOrPoolsWithoutBound(t *testing.T) {
	value := rapid.SampledFrom([]string{"0", "1", "2", "60", "0.5", "1e300", "-3", "", "x", "1800014430", "5, 9", "3;w=4"})
	rapid.Check(t, func(t *rapid.T) {
		p, now := New("generic", "api.example.com"), noon
		p.now = func() time.Time { return now }
		for range rapid.IntRange(1, 40).Draw(t, "calls") {
			call := describe(t, p, rapid.StringMatching(`(/[ab]){1,2}`).Draw(t, "path"))
			if len(call.Draws) == 0 || len(call.Draws) > maxShown+3 {
				t.Fatalf("draws: %v", call.Draws)
			}
			now = now.Add(time.Duration(rapid.IntRange(0, 3000).Draw(t, "pause")) * time.Millisecond)
			h := http.Header{}
			for _, name := range []string{"X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset", "Retry-After"} {
				h.Set(name, value.Draw(t, name))
			}
			status := rapid.SampledFrom([]int{200, 200, 404, 429, 503}).Draw(t, "status")
			r := p.Read(&call, provider.Answer{Status: status, Header: h})
			for _, l := range r.Limits {
				if !(l.Limit > 0 && l.Remaining >= 0 && l.Remaining <= l.Limit) || l.Period < 0 || l.Reset.Sub(now) > 2*longestWindow {
					t.Fatalf("%v gave %+v", h, l)
				}
			}
			if u := r.Usage; u.Resend != (status == http.StatusTooManyRequests) || u.RetryAfter > 2*longestWindow {
				t.Fatalf("%d with %v gave %+v", status, h, u)
			}
		}
	})
}
