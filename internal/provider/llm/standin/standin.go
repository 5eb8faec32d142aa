// Package standin plays Anthropic's and OpenAI's APIs for tests, with buckets that refill all the time. It shares no
// code with the providers' packages, so that a mistake there is not mirrored here.
//
// A request chooses its answer with these headers:
//
//	X-Standin-Output: 300       generate so many tokens, in place of 20; max_tokens still caps them
//	X-Standin-Fault: overloaded also billing, invalid, and for a stream: cut, overloaded-event, rate-limit-event
package standin

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

// Hosts are the names that the stand-in answers for.
var Hosts = []string{"api.anthropic.com", "api.openai.com"}

// Organisation owns every key.
const Organisation = "org-acme"

// Word is what every completion repeats. It counts as one token.
const Word = "zyx "

// Options set how the stand-in behaves.
type Options struct {
	// Limits gives what a model's buckets hold, and regain in a minute: requests, input_tokens and output_tokens at
	// Anthropic, requests and tokens at OpenAI. One that is left out is ample.
	Limits map[string]float64
	// Used is the fraction of those buckets that is gone at the first request.
	Used float64
	// Family maps a model to the one whose buckets it shares.
	Family map[string]string
	// Gap is the pause after each event of a stream.
	Gap time.Duration
	// Now is the clock.
	Now func() time.Time
}

// A Server is an http.Handler for both providers. Its methods are safe for concurrent use.
type Server struct {
	options Options

	mu                sync.Mutex
	buckets           map[string]*bucket
	charged           map[string]float64
	requests, refused int
}

// New returns a stand-in that has served nothing.
func New(options Options) *Server {
	if options.Now == nil {
		options.Now = time.Now
	}
	return &Server{options: options, buckets: map[string]*bucket{}, charged: map[string]float64{}}
}

// Charged is all that was taken from the buckets of one kind.
func (s *Server) Charged(kind string) float64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.charged[kind]
}

// Requests returns how many calls came for a model, and how many of them a bucket refused.
func (s *Server) Requests() (all, refused int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.requests, s.refused
}

type bucket struct {
	limit, level float64
	at           time.Time
}

func (b *bucket) until(level float64) time.Duration {
	return time.Duration((level - b.level) / b.limit * float64(time.Minute))
}

type object = map[string]any

// A call is a request for a model, and what it will use.
type call struct {
	Model         string
	MaxTokens     int `json:"max_tokens"`
	Stream        bool
	StreamOptions struct {
		IncludeUsage bool `json:"include_usage"`
	} `json:"stream_options"`
	Messages, Input json.RawMessage

	anthropic     bool
	route, fault  string
	input, output int
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c := &call{anthropic: r.Host == Hosts[0], route: r.URL.Path, fault: r.Header.Get("X-Standin-Fault"), output: 20}
	a := newAnswer(w, r, s.options.Gap)
	defer a.close()
	body, err := io.ReadAll(r.Body)
	switch {
	case r.Header.Get("X-Api-Key")+r.Header.Get("Authorization") == "":
		a.whole(http.StatusUnauthorized, c.failure("authentication_error", "", "No key was given."))
		return
	case r.Method != http.MethodPost:
		a.whole(http.StatusOK, object{"data": []object{{"id": "m1"}}})
		return
	case err != nil || json.Unmarshal(body, c) != nil || c.fault == "invalid":
		// The real ones quote the request too.
		a.whole(http.StatusBadRequest,
			c.failure("invalid_request_error", "", fmt.Sprintf("Cannot read these %d bytes: %.200s", len(body), body)))
		return
	}
	if n, err := strconv.Atoi(r.Header.Get("X-Standin-Output")); err == nil {
		c.output = n
	}
	if c.MaxTokens > 0 {
		c.output = min(c.output, c.MaxTokens)
	}
	c.input = (len(c.Messages) + len(c.Input) + 3) / 4
	if wait := s.charge(c, w.Header()); wait > 0 {
		w.Header().Set("Retry-After", fmt.Sprint(math.Ceil(wait.Seconds())))
		a.whole(http.StatusTooManyRequests,
			c.failure("rate_limit_error", "rate_limit_exceeded", "The rate limit was reached."))
		return
	}
	c.answer(a)
}

// charge takes the call's cost and writes the limit headers, or returns how long it is until the cost would fit.
// It is stricter than Anthropic, which takes the output only as it is generated.
func (s *Server) charge(c *call, h http.Header) (wait time.Duration) {
	costs := map[string]int{"requests": 1, "tokens": max(c.input, c.MaxTokens)}
	if c.anthropic {
		costs = map[string]int{"requests": 1, "input_tokens": c.input, "output_tokens": c.output}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	now := s.options.Now()
	for kind, cost := range costs {
		wait = max(wait, s.bucket(c, kind, now).until(float64(cost)))
	}
	if s.requests++; wait > 0 {
		s.refused++
	}
	for kind, cost := range costs {
		b := s.bucket(c, kind, now)
		if wait <= 0 {
			b.level -= float64(cost)
			s.charged[kind] += float64(cost)
		}
		c.report(h, kind, b)
	}
	return wait
}

func (s *Server) bucket(c *call, kind string, now time.Time) *bucket {
	model := c.Model
	if family, ok := s.options.Family[model]; ok {
		model = family
	}
	name := fmt.Sprint(c.anthropic, model, "/", kind)
	b := s.buckets[name]
	if b == nil {
		b = &bucket{limit: 1e9, level: 1e9, at: now}
		if limit, ok := s.options.Limits[kind]; ok {
			b.limit, b.level = limit, limit*(1-s.options.Used)
		}
		s.buckets[name] = b
	}
	b.level, b.at = min(b.limit, b.level+b.limit*now.Sub(b.at).Minutes()), now
	return b
}

func (c *call) report(h http.Header, kind string, b *bucket) {
	limit, remaining := strconv.Itoa(int(b.limit)), int(b.level)
	if !c.anthropic {
		h.Set("Openai-Organization", Organisation)
		h.Set("X-Ratelimit-Limit-"+kind, limit)
		h.Set("X-Ratelimit-Remaining-"+kind, strconv.Itoa(remaining))
		h.Set("X-Ratelimit-Reset-"+kind, b.until(b.limit).Truncate(time.Millisecond).String())
		return
	}
	if kind != "requests" {
		remaining = (remaining + 500) / 1000 * 1000
	}
	prefix := "Anthropic-Ratelimit-" + strings.ReplaceAll(kind, "_", "-")
	h.Set("Anthropic-Organization-Id", Organisation)
	h.Set(prefix+"-Limit", limit)
	h.Set(prefix+"-Remaining", strconv.Itoa(remaining))
	h.Set(prefix+"-Reset", b.at.Add(b.until(b.limit)).UTC().Format(time.RFC3339))
}
