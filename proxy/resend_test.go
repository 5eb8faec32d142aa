package proxy

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	tooFast    = `{"message":"You have exceeded a secondary rate limit."}`
	canWait    = "X-Ratelord-Max-Wait: 60"
	resentName = "X-Ratelord-Resent"
)

func refuseWith(w http.ResponseWriter, status int, retryAfter, body string) {
	w.Header().Set("Retry-After", retryAfter)
	w.WriteHeader(status)
	_, _ = io.WriteString(w, body)
}

// refuseOnce lets refuse answer the first request under a prefix, and answers the others with their body's hash.
func (g *rig) refuseOnce(prefix string, refuse http.HandlerFunc) *atomic.Int64 {
	tries := new(atomic.Int64)
	g.handle(prefix, func(w http.ResponseWriter, r *http.Request) {
		if tries.Add(1) == 1 {
			refuse(w, r)
			return
		}
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%x", sha256.Sum256(body))
	})
	return tries
}

func TestARefusedBodyIsSentAgainWhole(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		size, readFirst int64
		chunked         bool
		header          string
	}{
		"small":                   {size: 100, readFirst: 100},
		"large":                   {size: 3 << 20, readFirst: 3 << 20},
		"large and chunked":       {size: 3 << 20, readFirst: 3 << 20, chunked: true},
		"refused half way":        {size: 24 << 20, readFirst: 1 << 20},
		"refused before it began": {size: 3 << 20, header: "Expect: 100-continue"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachProtocol(t, func(t *testing.T, h2 bool) {
				t.Parallel()
				g := start(t, setup{})
				tries := g.refuseOnce("/repos/", func(w http.ResponseWriter, r *http.Request) {
					_, _ = io.CopyN(io.Discard, r.Body, c.readFirst)
					refuseWith(w, http.StatusForbidden, "1", tooFast)
				})
				data := must(io.ReadAll(io.LimitReader(rand.Reader, c.size)))
				var body io.Reader = bytes.NewReader(data)
				if c.chunked {
					body = io.MultiReader(body)
				}
				headers := []string{canWait}
				if c.header != "" {
					headers = append(headers, c.header)
				}
				r := do(g.clientFor("", h2), newRequest(t.Context(), "PUT", apiURL+"/repos/o/r/contents/f", body, headers...))
				wantStatus(t, r, http.StatusOK)
				want(t, "what arrived", r.body, fmt.Sprintf("%x", sha256.Sum256(data)))
				want(t, "tries", tries.Load(), 2)
				want(t, resentName, r.header.Get(resentName), "1")
			})
		})
	}
}

func TestOnlyWhatWasNotRunIsSentAgain(t *testing.T) {
	t.Parallel()
	const (
		mutation = `{"query":"mutation { a: addStar(input: {}) { id } b: addStar(input: {}) { id } }"}`
		query    = `{"query":"{ viewer { login } }"}`
		limited  = `"type":"RATE_LIMITED","message":"API rate limit exceeded"`
		ofA      = `{` + limited + `,"path":["a"]}`
		ofB      = `{` + limited + `,"path":["b"]}`
	)
	for name, c := range map[string]struct {
		request, answer string
		status          int
		again           bool
	}{
		"a query":              {query, `{"errors":[{` + limited + `}]}`, 200, true},
		"a whole mutation":     {mutation, `{"errors":[{` + limited + `}]}`, 200, true},
		"each mutation":        {mutation, `{"data":{"a":null,"b":null},"errors":[` + ofA + `,` + ofB + `]}`, 200, true},
		"half a mutation":      {mutation, `{"data":{"a":{"id":1},"b":null},"errors":[` + ofB + `]}`, 200, false},
		"a null result":        {mutation, `{"data":{"a":null,"b":null},"errors":[` + ofB + `]}`, 200, false},
		"data made null":       {mutation, `{"data":null,"errors":[` + ofB + `]}`, 200, false},
		"inside of its result": {mutation, `{"data":{"a":null},"errors":[{` + limited + `,"path":["a","id"]}]}`, 200, false},
		"an answer cut short":  {mutation, `{"errors":[{` + limited + `}],"data":{"a":`, 200, false},
		"a gateway's error":    {mutation, tooFast, 502, false},
		"too long to keep":     {query, tooFast + strings.Repeat(" ", 40<<10), 403, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := start(t, setup{})
			tries := g.refuseOnce("/graphql", func(w http.ResponseWriter, _ *http.Request) {
				refuseWith(w, c.status, "1", c.answer)
			})
			r := g.post("/graphql", c.request, canWait)
			want(t, "sent again", tries.Load() == 2, c.again)
			want(t, "the first answer is relayed", r.body == c.answer, !c.again)
		})
	}
}

func TestTheProvidersRefusalIsRelayedIfNothingElseCanBeDone(t *testing.T) {
	for name, c := range map[string]struct {
		wait  string
		setup setup
	}{
		"the wait is too long": {"X-Ratelord-Max-Wait: 29", setup{}},
		"resending is off":     {canWait, setup{proxy: func(o *Options) { o.NoResend = true }}},
		"in shadow mode":       {canWait, setup{shadow: true, proxy: func(o *Options) { o.Shadow = true }}},
	} {
		g := start(t, c.setup)
		tries := g.refuseOnce("/repos/", func(w http.ResponseWriter, _ *http.Request) {
			refuseWith(w, http.StatusTooManyRequests, "30", tooFast)
		})
		r := g.get("/repos/o/r", c.wait)
		wantStatus(t, r, http.StatusTooManyRequests)
		got := fmt.Sprintln(r.body, r.header.Get("Retry-After"), r.header.Get("X-Ratelord-Decision"), tries.Load())
		want(t, name, got, fmt.Sprintln(tooFast, 30, event.Approve, 1))
		want(t, resentName, r.header.Get(resentName), "")
	}
}

func TestAWriteWhoseClientHasLeftIsNotSentAgain(t *testing.T) {
	eachProtocol(t, func(t *testing.T, h2 bool) {
		g := start(t, setup{})
		tries := g.refuseOnce("/repos/", func(w http.ResponseWriter, _ *http.Request) {
			refuseWith(w, http.StatusForbidden, "50", tooFast)
		})
		ctx, leave := context.WithCancel(t.Context())
		write := newRequest(ctx, http.MethodPost, apiURL+"/repos/o/r/issues", strings.NewReader("{}"), canWait)
		left := later(func() reply { return do(g.clientFor("", h2), write) })
		g.awaitRecords(2, event.IntentSubmitted, "/repos/")
		leave()
		<-left
		want(t, "the second verdict", g.awaitRecords(2, event.IntentDecided, "/repos/").Verdict.Reason, event.ClientLeft)
		want(t, "tries", tries.Load(), 1)
	})
}

func TestTheCachesValidatorIsNotTakenForTheClientsOnASecondTry(t *testing.T) {
	t.Parallel()
	g := start(t, setup{})
	g.github.Put("/repos/o/r", standin.Page{Body: `{"a":1}`})
	g.get("/repos/o/r")
	var refused atomic.Bool
	g.github.Handle(func(w http.ResponseWriter, r *http.Request) bool {
		first := r.URL.Path == "/repos/o/r" && refused.CompareAndSwap(false, true)
		if first {
			refuseWith(w, http.StatusForbidden, "1", tooFast)
		}
		return first
	})
	r := g.get("/repos/o/r", canWait)
	wantStatus(t, r, http.StatusOK)
	want(t, "body", r.body, `{"a":1}`)
	want(t, "cache", r.cache(), event.CacheRevalidated)
	want(t, resentName, r.header.Get(resentName), "1")
}
