// Package llm is what the providers of language models have in common: buckets that refill, a cost in tokens that is
// estimated before a call and read from its answer, and SDKs that retry alike. It keeps no key, prompt or completion.
package llm

import (
	"bytes"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// An API is what sets one provider apart.
type API struct {
	// Name begins the names of owners. Host is where the provider itself serves the API.
	Name, Host string
	// OrganisationHeader names, in an answer, whose buckets the call drew on.
	OrganisationHeader string
	// Usual lists the pools that are limited as a rule, besides requests, input and output.
	Usual []Pool

	// Credential finds a request's key. Its Kind is Subscription for a plan that has no buckets.
	Credential func(h http.Header) provider.Credential
	// Endpoint recognises the path of a POST that spends tokens.
	Endpoint func(path string) (Endpoint, bool)
	// Family is equal for models that share their buckets.
	Family func(model string) string
	// FreeCacheReads reports whether input that is reported as read from the cache counts towards no limit.
	FreeCacheReads func(model string) bool
	// UpFront is the least that a call takes from a bucket of Tokens, whatever it goes on to use.
	UpFront func(p *Prompt) float64
	// Buckets reads the limits from the headers of an answer that was sent at date.
	Buckets func(h http.Header, date time.Time) []Bucket
	// Fault classes an error. One inside a stream has status 0 and no headers.
	Fault func(status int, h http.Header, e Error) Fault
	// ErrorBody writes an error of this type in the provider's shape.
	ErrorBody func(kind, message string) []byte
}

// Subscription is the Kind of a credential whose calls pass uncounted.
const Subscription = "subscription"

// An Endpoint is a route that spends tokens.
type Endpoint struct {
	Route string
	// Model is set where the path names it, and not the body.
	Model string
	// NoOutput marks a route that generates no tokens.
	NoOutput bool
}

// A Provider governs one host that serves an API.
type Provider struct {
	api *API
	// ownerSuffix keeps another host's organisations apart from the provider's own.
	ownerSuffix string
	now         func() time.Time

	estimator estimator
	pools     catalogue
}

// New returns the Provider for a host.
func New(api *API, host string) *Provider {
	p := &Provider{api: api, now: time.Now}
	if host != api.Host {
		p.ownerSuffix = "@" + host
	}
	return p
}

// A call is what Describe leaves for Read.
type call struct {
	Prompt
	agent string
	// key tells credentials apart, since each may belong to another workspace or project.
	key            uint64
	family         string
	freeCacheReads bool
	guessedOutput  float64
}

// silence is how long the SDKs wait for an answer.
const silence = 10 * time.Minute

// Name begins the names of the provider's owners.
func (p *Provider) Name() string { return p.api.Name }

// Credential finds the key in a request's headers.
func (p *Provider) Credential(h http.Header) provider.Credential {
	if c := p.api.Credential(h); c.Secret != "" {
		return c
	}
	return provider.Credential{Kind: provider.Anonymous}
}

// Bearer returns the token of an Authorization header, or the whole header if it has another scheme.
func Bearer(h http.Header) string {
	value := strings.TrimSpace(h.Get("Authorization"))
	if scheme, token, _ := strings.Cut(value, " "); strings.EqualFold(scheme, "bearer") {
		return strings.TrimSpace(token)
	}
	return value
}

func (p *Provider) endpoint(method string, u *url.URL) (Endpoint, bool) {
	if method != http.MethodPost {
		return Endpoint{}, false
	}
	return p.api.Endpoint(path.Clean("/" + u.Path))
}

// ReadsBody asks for the body of a call that spends tokens.
func (p *Provider) ReadsBody(method string, u *url.URL) bool {
	_, ok := p.endpoint(method, u)
	return ok
}

// Describe estimates what a call will take. A body that does not parse is the provider's to refuse.
func (p *Provider) Describe(r provider.Request) (provider.Call, error) {
	described := provider.Call{Write: r.Method != http.MethodGet && r.Method != http.MethodHead, Silence: silence}
	endpoint, ok := p.endpoint(r.Method, r.URL)
	if !ok || r.Credential.Kind == Subscription {
		described.Draws = []event.Draw{{Pool: "other"}}
		described.Route, described.Family = "/{path}", "other"
		described.Free, described.Uncounted = true, true
		return described, nil
	}
	body := r.Stream
	if body == nil {
		body = bytes.NewReader(r.Body)
	}
	c := &call{Prompt: readPrompt(endpoint, body, r.Header), agent: r.Agent, key: xxhash.Sum64String(r.Credential.Secret + "\n" + r.Credential.Account)}
	if r.Partial && c.Model == unknownModel {
		return described, provider.ErrCutShort // it would escape its model's caps
	}
	if secret := r.Credential.Secret; len(secret) >= shortestKey && strings.Contains(c.Model, secret) {
		c.Model = unknownModel
	}
	c.family, c.freeCacheReads, c.guessedOutput = p.api.Family(c.Model), p.api.FreeCacheReads(c.Model), p.estimator.guessOutput(c)

	described.Route, described.Family = endpoint.Route, path.Base(endpoint.Route)
	described.EndsWithClient = true
	described.Estimate = func() []event.Draw { return p.draws(c, p.estimator.estimate(c, p.now())) }
	described.Draws = described.Estimate()
	described.Detail = c
	return described, nil
}

// shortestKey keeps a made-up key such as "x" from being found in every model's name.
const shortestKey = 12

// draws gives what a call of so many tokens takes from each pool.
func (p *Provider) draws(c *call, t tokens) []event.Draw {
	return p.pools.draws(c, p.api.Usual, map[pools.Unit]float64{
		pools.Requests:     1,
		pools.InputTokens:  t.input,
		pools.OutputTokens: t.output,
		pools.Tokens:       max(t.input+t.output, p.api.UpFront(&c.Prompt)),
	})
}
