package github

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// noon is 1767268800 in seconds.
var noon = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)

// header makes the header of an answer at noon from lines of "Name: value".
func headerOf(lines ...string) http.Header {
	h := http.Header{"Date": {noon.Format(http.TimeFormat)}}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		h.Set(name, value)
	}
	return h
}

func limitsHeader(limit, remaining, reset, resource string) http.Header {
	return headerOf("x-ratelimit-limit: "+limit, "x-ratelimit-remaining: "+remaining, "x-ratelimit-reset: "+reset, "x-ratelimit-resource: "+resource)
}

func TestParseLimits(t *testing.T) {
	const reset = "1767272400"
	for values, want := range map[[4]string]event.Limits{
		{"5000", "4999", reset, "core"}: {Resource: core, Limit: 5000, Remaining: 4999},
		{"30", "0", reset, ""}:          {Resource: search, Limit: 30},
		{"5", "5", reset, "Brand_new"}:  {Resource: "brand_new", Limit: 5, Remaining: 5},
		{"0", "0", reset, "graphql"}:    {Resource: graphQL},
	} {
		want.Reset = time.Unix(noon.Unix()+3600, 0)
		if got, ok := ParseLimits(limitsHeader(values[0], values[1], values[2], values[3]), search); !ok || got != want {
			t.Errorf("%q: got %+v, %v", values, got, ok)
		}
	}
	for _, values := range [][4]string{
		{"", "", "", ""}, {"5", "", reset, ""}, {"5", "0", "", ""}, {"-5", "-6", reset, ""}, {"5", "-1", reset, ""},
		{"NaN", "1", reset, ""}, {"5", "6", reset, ""}, {"0", "0", reset, "core"}, {"0", "0", "0", "graphql"},
		{"9223372036854775807", "1", reset, ""}, {"5", "1", reset + "000", ""}, {"5", "1", "3600", ""},
		{"5", "1", "-9223372036854775808", ""}, {"5", "1", reset, "<script>"}, {"5", "1", reset, strings.Repeat("a", 65)},
	} {
		if got, ok := ParseLimits(limitsHeader(values[0], values[1], values[2], values[3]), core); ok {
			t.Errorf("%q: accepted as %+v", values, got)
		}
	}
}

func TestParseDate(t *testing.T) {
	for _, want := range []time.Time{noon, noon, noon.Add(time.Second)} {
		if got := ParseDate(headerOf("Date: " + want.Format(http.TimeFormat))); !got.Equal(want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
	if got := ParseDate(headerOf("Date: yesterday")); !got.IsZero() {
		t.Errorf("got %v from nonsense", got)
	}
}

func TestParseRateLimit(t *testing.T) {
	body := strings.ReplaceAll(`{"resources":{"search":{"limit":30,"remaining":0,"reset":NOW},"core":{"limit":60,"remaining":9,"reset":NOW},
		"absurd":{"limit":1,"remaining":2,"reset":NOW},"partial":{"limit":1,"reset":NOW},"odd":"x"}}`, "NOW", fmt.Sprint(time.Now().Unix()))
	got, err := ParseRateLimit([]byte(body))
	if err != nil || len(got) != 2 || got[0].Resource != core || got[0].Remaining != 9 || got[1].Limit != 30 {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, body := range []string{"<html>", `{"message":"Rate limiting is not enabled."}`} {
		if _, err := ParseRateLimit([]byte(body)); err == nil {
			t.Errorf("accepted %s", body)
		}
	}
}

func FuzzLimits(f *testing.F) {
	f.Add("5000", "4999", "1767272400", "core")
	f.Add("0", "+0", "1767268799", "GraphQL")
	f.Add("1e3", "-1", "99999999999999999999", "a\nb")
	f.Fuzz(func(t *testing.T, limit, remaining, reset, resource string) {
		l, ok := ParseLimits(limitsHeader(limit, remaining, reset, resource), core)
		if ok && (l.Remaining < 0 || l.Remaining > l.Limit || l.Reset.Sub(noon).Abs() > farthestReset ||
			l.Resource == "" || strings.Trim(l.Resource, "abcdefghijklmnopqrstuvwxyz0123456789_-") != "") {
			t.Fatalf("accepted %+v", l)
		}
	})
}

func BenchmarkReadAnswer(b *testing.B) {
	h, c := limitsHeader("5000", "4999", "1767272400", core), Call{Resource: core, Cost: 1}
	b.ReportAllocs()
	for b.Loop() {
		ParseLimits(h, core)
		Judge(c, http.StatusOK, h, nil, time.Second)
	}
}
