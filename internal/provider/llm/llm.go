// Package llm is what the providers of language models have in common: buckets that refill, a cost in tokens that is
// estimated before a call and read from its answer, and SDKs that retry alike. It keeps no key, prompt or completion.
package llm

import (
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
)

// An API is what sets one provider apart. What it says of models is a first guess, which the answers correct.
type API struct {
	// Name begins the names of owners. Host is where the provider itself serves the API.
	Name, Host string
	// OrganisationHeader names, in an answer, whose buckets the call drew on, and WorkspaceHeader the part of that
	// organisation which may have lower limits of its own.
	OrganisationHeader, WorkspaceHeader string
	// Usual lists the pools that are limited as a rule, besides requests, input and output.
	Usual []Pool

	// Credential finds a request's key. Its Kind is Subscription if it looks like a subscription's.
	Credential func(h http.Header) provider.Credential
	// Endpoint recognises the path of a POST that spends tokens.
	Endpoint func(path string) (Endpoint, bool)
	// Fault classes an error.
	Fault func(e *Error) Fault
	// ErrorBody writes one of ratelord's own errors in the provider's shape. wait is 0 unless a retry is due.
	ErrorBody func(status int, message string, wait time.Duration) []byte

	// The rest may be nil.

	// Family is equal for models that share their buckets.
	Family func(model string) string
	// FreeCacheReads reports whether input that is reported as read from the cache counts towards no limit.
	FreeCacheReads func(model string) bool
	// UpFront is the least that a call takes from a bucket of Tokens, whatever it goes on to use.
	UpFront func(p *Prompt) float64
	// Buckets reads the limits from the headers of an answer that was sent at date.
	Buckets func(h http.Header, date time.Time) []Bucket
	// Plan reads how a subscription stands. It returns nil if the headers show none.
	Plan func(h http.Header, date time.Time) *Plan
	// Stored returns the id of the response that a path asks for, or "".
	Stored func(path string) string
	// EventHeader returns the header that a field of a WebSocket's event stands for, or "".
	EventHeader func(path string) string
}

// Subscription is the Kind of a credential that looks like a subscription's.
const Subscription = "subscription"

// An Endpoint is a route that spends tokens.
type Endpoint struct {
	Route string
	// Model is set where the path names it, and not the body.
	Model string
	// NoOutput marks a route that generates no tokens.
	NoOutput bool
	// ChargesBound marks a route that takes max_tokens from a bucket of Tokens, however little is generated.
	ChargesBound bool
	// Turns marks a route that also takes calls as the messages of a WebSocket.
	Turns bool
}

// A Provider governs one host that serves an API.
type Provider struct {
	api *API
	// ownerSuffix keeps another host's organisations apart from the provider's own.
	ownerSuffix string
	now         func() time.Time

	estimator estimator
	pools     catalogue
	bursts    bursts
	holders   holders
	plans     plans
	responses responses
}

// New returns the Provider for a host.
func New(api *API, host string) *Provider {
	p := &Provider{api: api, now: time.Now}
	p.pools.families.usual = api.Family
	if host != api.Host {
		p.ownerSuffix = "@" + host
	}
	return p
}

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
