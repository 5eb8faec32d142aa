package github

import (
	"bytes"
	"compress/gzip"
	"crypto/rand"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
)

var (
	restRead  = Call{Resource: core, Cost: 1}
	restWrite = Call{Call: provider.Call{Write: true}, Resource: core, Cost: 1}
	bigQuery  = Call{Resource: graphQL, Cost: 51, GraphQL: true}
)

func gzipped(body string) []byte {
	var packed bytes.Buffer
	z := gzip.NewWriter(&packed)
	_, _ = z.Write([]byte(body))
	_ = z.Close()
	return packed.Bytes()
}

func TestJudgeRefusals(t *testing.T) {
	const (
		quota, pace, creation = event.RefusedQuota, event.RefusedPace, event.RefusedCreation
		empty                 = "X-RateLimit-Remaining: 0"
	)
	var noise strings.Builder // too long to peek at, even gzipped
	for range 500 {
		noise.WriteString(rand.Text())
	}
	for _, c := range []struct {
		call         Call
		status       int
		header, body string
		want         event.Refusal
		cost         float64
	}{
		{restRead, 403, empty, `{"message":"API rate limit exceeded for user ID 1."}`, quota, 0},
		{restRead, 429, "", `{"message":"API rate limit exceeded for installation."}`, quota, 0},
		{restRead, 403, empty, ``, quota, 0},
		{restRead, 403, empty, `{"message":"You have exceeded a secondary rate limit. Please wait."}`, pace, 0},
		{restRead, 403, "", `{"message":"You have triggered an abuse detection mechanism."}`, pace, 0},
		{restRead, 403, "", `{"message":"Slow down","documentation_url":"https://docs.github.com/x#about-secondary-rate-limits"}`, pace, 0},
		{restRead, 403, "", `{"message":"Maximum number of login attempts exceeded. Please try again later."}`, pace, 0},
		{restRead, 403, "Retry-After: 5", `{"message":"New words"}`, pace, 0},
		{restRead, 429, "", `<html>`, pace, 0},
		{restRead, 429, "", `{"message":"Too Many Requests"}`, pace, 0},
		{Call{Resource: web, Cost: 1}, 429, "Retry-After: 5", `<html>`, quota, 0},
		{restWrite, 403, "", `{"message":"You have exceeded a secondary rate limit and have been temporarily blocked from content creation."}`, creation, 0},
		{restWrite, 422, "", `{"message":"Validation Failed","errors":[{"code":"abuse","message":"was submitted too quickly"}]}`, creation, 0},
		{bigQuery, 200, "", `{"errors":[{"type":"RATE_LIMIT","message":"API rate limit already exceeded for user ID 1."}]}`, quota, 0},
		{bigQuery, 200, "", `{"data":null,"errors":[{"type":"NOT_FOUND"},{"type":"RATE_LIMITED"},{"message":"` + noise.String() + `"}]}`, quota, 0},
		{bigQuery, 200, "", `{"errors":[{"type":"RATE_LIMITED","message":"You have exceeded a secondary rate limit."}]}`, pace, 0},
		{bigQuery, 200, "", `{"message":"You have exceeded a secondary rate limit."}`, pace, 0},
		{bigQuery, 200, "", `{"data":{"createIssue":null},"errors":[{"type":"UNPROCESSABLE","message":"was submitted too quickly"}]}`, creation, 0},

		{restRead, 403, "", `{"message":"Resource not accessible by integration"}`, 0, 1},
		{restRead, 403, empty, `{"message":"Resource not accessible by integration"}`, 0, 1},
		{restRead, 403, "", `<html>`, 0, 1},
		{restRead, 429, "", `{"message":"The request could not be processed due to heavy server load. Please try again."}`, 0, 1},
		{restRead, 429, "Retry-After: 5", `{"message":"The request could not be processed due to heavy server load."}`, 0, 1},
		{restWrite, 429, "", `{"message":"An export of this repository is already running."}`, 0, 1},
		{Call{Resource: web, Cost: 1}, 429, "", `<html>`, 0, 1},
		{restRead, 200, "", `{"message":"API rate limit exceeded"}`, 0, 1},
		{restWrite, 422, empty, `{"message":"Validation Failed","errors":["no such label"]}`, 0, 1},
		{bigQuery, 200, empty, `{"data":{"message":"API rate limit exceeded","errors":[{"type":"RATE_LIMITED"}]}}`, 0, 51},
		{bigQuery, 200, "", `{"data":{"errors":[{"type":"RATE_LIMITED"}],"body":"` + noise.String() + `"}}`, 0, 51},
		{bigQuery, 200, "", `{"errors":[{"type":"NOT_FOUND","message":"No label 'API rate limit exceeded'"}]}`, 0, 51},
	} {
		for _, body := range [][]byte{[]byte(c.body), gzipped(c.body)} {
			u := Judge(c.call, c.status, headerOf(c.header), body[:min(len(body), PeekSize)], time.Second)
			if u.Refusal != c.want || u.Cost != c.cost {
				t.Errorf("%d %s %.100s: refusal %d at cost %v, want %d at %v", c.status, c.header, c.body, u.Refusal, u.Cost, c.want, c.cost)
			}
		}
	}
}

func TestJudgeCosts(t *testing.T) {
	for _, c := range []struct {
		request string
		status  int
		header  http.Header
		want    float64
	}{
		{"GET /user", 304, headerOf("X-RateLimit-Limit: 60", "Cache-Control: private"), 0},
		{"GET /meta", 304, headerOf("X-RateLimit-Limit: 5000", "Cache-Control: public"), 0},
		{"GET /meta", 304, headerOf("X-RateLimit-Limit: 60", "Cache-Control: public"), 1},
		{"GET /user", 401, headerOf(), 0},
		{"GET /repos/o/r", 404, headerOf(), 1},
		{"GET /repos/o/r", 301, headerOf(), 1},
		{"GET /repos/o/r/tarball/main", 302, headerOf(), 0},
		{"GET /repos/o/r/actions/runs/1/logs", 302, headerOf(), 1},
		{"GET /rate_limit", 200, headerOf(), 0},
		{"GET /rate_limit", 429, headerOf(), 0},
	} {
		u := Judge(classify(t, c.request), c.status, c.header, nil, time.Second)
		if u.Cost != c.want || u.Status != c.status || u.Elapsed != time.Second || !u.Date.Equal(noon) {
			t.Errorf("%s, %d: got %+v, want cost %v", c.request, c.status, u, c.want)
		}
	}
}

func TestJudgeRetryAfter(t *testing.T) {
	for value, want := range map[string]time.Duration{
		"": 0, "soon": 0, "-5": 0, "NaN": 0, "0": time.Second, "90": 90 * time.Second, "99999999999999999999": time.Hour,
		"Thu, 01 Jan 2026 12:02:00 GMT": 2 * time.Minute, "Thu, 01 Jan 2026 11:00:00 GMT": 0,
	} {
		if got := Judge(restRead, 429, headerOf("Retry-After: "+value), nil, 0).RetryAfter; got != want {
			t.Errorf("%q: got %v, want %v", value, got, want)
		}
	}
}

func TestJudgeHeavy(t *testing.T) {
	for _, c := range []struct {
		call    Call
		status  int
		elapsed time.Duration
		want    bool
	}{
		{bigQuery, 502, time.Second, true}, {Call{Resource: search}, 504, time.Second, true}, {restRead, 500, 10 * time.Second, true},
		{bigQuery, 503, time.Second, false}, {restRead, 502, time.Second, false}, {restRead, 200, 10 * time.Second, false},
	} {
		if got := Judge(c.call, c.status, headerOf(), nil, c.elapsed).Heavy; got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func FuzzJudge(f *testing.F) {
	f.Add([]byte(`{"errors":[{"type":"RATE_LIMITED"}]}`), "60")
	f.Add(gzipped(`{"message":"API rate limit exceeded"}`), "Inf")
	f.Fuzz(func(t *testing.T, head []byte, wait string) {
		u := Judge(bigQuery, 403, headerOf("Retry-After: "+wait), head, 0)
		if u.RetryAfter < 0 || u.RetryAfter > longestRetryAfter || u.Refusal == 0 && u.Cost != bigQuery.Cost {
			t.Fatalf("got %+v", u)
		}
	})
}
