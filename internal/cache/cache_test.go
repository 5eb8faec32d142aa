package cache

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/provider/github"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

var validator = github.New("api.github.com")

var epoch = time.Unix(1_800_000_000, 0)

func begin(c *Cache, token byte, h http.Header) *Read {
	return c.Begin(Request{Validator: validator, Fingerprint: [16]byte{token}, Owner: "ada", Authority: "api.github.com", URI: "/x", URL: &url.URL{Path: "/x"}, Header: h})
}

// answer completes a read that was sent when the server's state was body, and returns what its client gets.
func answer(r *Read, body string) string {
	defer r.Close()
	h, status := http.Header{"Etag": {strconv.Quote(body)}}, http.StatusOK
	if r.req.Header.Get("If-None-Match") == h.Get("Etag") {
		status = http.StatusNotModified
	}
	confirmed, wantsBody := r.Answered(status, h, false)
	if confirmed != nil {
		return string(confirmed.Body)
	}
	if wantsBody {
		r.Finish(Answer{Status: status, Header: h, Body: []byte(body)})
	}
	return body
}

// Whatever the order of events, a read gets its own token's answer, from no earlier than its own asking.
func TestReadsSeeEarlierWrites(t *testing.T) {
	type call struct {
		read        *Read
		token       byte
		state       string
		asked, sent int // versions
		followers   []*call
	}
	rapid.Check(t, func(t *rapid.T) {
		c := New(1 << 20)
		defer c.Close()
		version := 0
		var gathering, inFlight []*call
		state := func(token byte) string { return strconv.Itoa(int(token)) + "@" + strconv.Itoa(version) }
		t.Repeat(map[string]func(*rapid.T){
			"write": func(*rapid.T) {
				version++
				c.Wrote("ada")
			},
			"send": func(*rapid.T) {
				if len(gathering) > 0 {
					leader := gathering[0]
					leader.state, leader.sent = state(leader.token), version
					leader.read.Send(epoch)
					gathering, inFlight = gathering[1:], append(inFlight, leader)
				}
			},
			"read": func(t *rapid.T) {
				token := rapid.ByteMax(1).Draw(t, "token")
				next := &call{read: begin(c, token, http.Header{}), token: token, state: state(token), asked: version}
				if stale := next.read.Stale(epoch); stale != nil && string(stale.Body) != next.state {
					t.Fatalf("a copy of %s is offered for %s", stale.Body, next.state)
				}
				if !next.read.FollowOrLead() {
					gathering = append(gathering, next)
				}
				for _, leader := range slices.Concat(gathering, inFlight) {
					if &leader.read.ownFlight == next.read.followed {
						leader.followers = append(leader.followers, next)
					}
				}
			},
			"answer": func(t *rapid.T) {
				if len(inFlight) == 0 {
					return
				}
				i := rapid.IntRange(0, len(inFlight)-1).Draw(t, "which")
				leader := inFlight[i]
				inFlight = append(inFlight[:i], inFlight[i+1:]...)
				if got := answer(leader.read, leader.state); got != leader.state {
					t.Fatalf("got %s, want %s", got, leader.state)
				}
				for _, follower := range leader.followers {
					if shared := follower.read.Await(t.Context()); shared == nil || string(shared.Body) != leader.state ||
						follower.token != leader.token || follower.asked > leader.sent {
						t.Fatalf("a follower that asked at %s got %+v", follower.state, shared)
					}
				}
			},
		})
	})
}

func TestWhatAgeIsOffered(t *testing.T) {
	c := New(1 << 20)
	defer c.Close()
	r := begin(c, 1, http.Header{})
	r.Send(epoch)
	answer(r, "body")
	for _, tc := range []struct {
		control  string
		age      time.Duration
		offered  bool
		maxStale time.Duration
	}{
		{"", time.Hour, true, 0},
		{"", -time.Second, false, 0}, // the clock was set back
		{"MAX-STALE", time.Hour, true, anyAge},
		{`max-stale="60"`, time.Second, true, time.Minute},
		{"max-stale=soon", time.Second, true, 0},
		{"max-stale=60, no-cache", 0, false, 0},
		{"max-age=10", 11 * time.Second, false, 0},
		{"max-age=10, max-stale=60", 11 * time.Second, true, time.Minute},
	} {
		offer := begin(c, 1, http.Header{"Cache-Control": {tc.control}}).Offer(epoch.Add(tc.age))
		if offer.HasCopy != tc.offered || offer.MaxStale != tc.maxStale {
			t.Errorf("%q at %v: %+v", tc.control, tc.age, offer)
		}
	}
	if begin(c, 1, http.Header{"Pragma": {"no-cache"}}).Offer(epoch).HasCopy {
		t.Error("a copy is offered despite Pragma: no-cache")
	}
	copied := begin(c, 1, http.Header{"If-None-Match": {`"other", W/"body"`}}).Stale(epoch.Add(90 * time.Second))
	if copied.Status != http.StatusNotModified || copied.Header.Get("Age") != "90" {
		t.Errorf("for a client that has the copy: %+v", copied)
	}
}

func TestLostAccessDropsTheCopy(t *testing.T) {
	c := New(1 << 20)
	defer c.Close()
	r := begin(c, 1, http.Header{})
	r.Send(epoch)
	answer(r, "body")
	for _, status := range []int{http.StatusBadGateway, http.StatusNotFound} {
		r = begin(c, 1, http.Header{})
		r.Send(epoch)
		r.Answered(status, http.Header{}, false)
		if kept := begin(c, 1, http.Header{}).Offer(epoch).HasCopy; kept != (status == http.StatusBadGateway) {
			t.Errorf("after a %d, kept: %v", status, kept)
		}
	}
}

func FuzzDirectives(f *testing.F) {
	for _, seed := range []string{"max-stale", "max-age=99999999999999999999, max-stale=2147483647", "max-age=-1,,=", "max-age=5,max-stale"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, control string) {
		if d := parseDirectives(http.Header{"Cache-Control": {control}}); d.maxAge < 0 || d.maxStale < 0 {
			t.Fatalf("%+v", d)
		}
	})
}

// BenchmarkMiss is the cache's cost to a read that it cannot help.
func BenchmarkMiss(b *testing.B) {
	c := New(1 << 20)
	defer c.Close()
	request := Request{Validator: validator, Owner: "ada", Authority: "api.github.com", URI: "/repos/o/r/issues/1",
		Header: http.Header{"Authorization": {"token x"}, "Accept": {"application/vnd.github+json"}, "User-Agent": {"go-github/v93.0.0"}}}
	b.ReportAllocs()
	for b.Loop() {
		r := c.Begin(request)
		r.Follow()
		r.FollowOrLead()
		r.Send(epoch)
		r.Answered(http.StatusOK, nil, false)
		r.Close()
	}
}
