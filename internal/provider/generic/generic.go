// Package generic governs any API by what its answers show, and by what the policy file says under `apis`.
package generic

import (
	"cmp"
	"hash/maphash"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// requests is the pool that nothing has named. unshown is for a limit that the headers leave out.
	requests = string(pools.Requests)
	unshown  = "unshown"

	// maxAccounts bounds the credentials of a host that are known at once. One that is dropped is learnt again.
	maxAccounts = 1024
)

func init() {
	provider.Register(&provider.Service{
		Name: "generic", Pools: Pools, AnyKey: true, KeyHeaders: []string{"Authorization"},
		New: func(host string) provider.Provider { return New("generic", host) },
	})
}

// Pools declares the pools of any such API.
var Pools pools.Catalog = catalog{}

type catalog struct{}

func (catalog) Names() []string { return nil }

func (catalog) Spec(name string) pools.Spec {
	spec := pools.Spec{Unit: pools.Requests, Period: time.Minute, Learns: true}
	if isWeighted(name) {
		spec.Unit, spec.Estimated = pools.Points, true
	}
	return spec
}

// isWeighted reports whether a limit's name says that calls do not all cost the same.
func isWeighted(name string) bool {
	return slices.ContainsFunc(strings.Split(name, "_"), func(word string) bool {
		return word == "tokens" || word == "complexity" || word == "points"
	})
}

// A Provider governs one host. Another provider may build on it.
type Provider struct {
	name, host string
	rules      func() *policy.Set
	now        func() time.Time
	seed       maphash.Seed

	mu       sync.Mutex
	routes   routes
	accounts map[uint64]*account
	// usual is what the latest answered call drew on, by whether it had a credential.
	usual map[bool][]event.Draw
	notes notes
}

// New returns the provider of a host, for the service of this name.
func New(name, host string) *Provider {
	none := new(policy.Set)
	return &Provider{
		name: name, host: host, rules: func() *policy.Set { return none }, now: time.Now, seed: maphash.MakeSeed(),
		accounts: map[uint64]*account{}, usual: map[bool][]event.Draw{},
	}
}

// Name is the service's.
func (p *Provider) Name() string { return p.name }

// Follow gives the provider the policy file in force.
func (p *Provider) Follow(rules func() *policy.Set) { p.rules = rules }

func (p *Provider) api() *policy.API { return p.rules().API(p.host) }

// KeyHeader is the one that the policy file names, or "".
func (p *Provider) KeyHeader() string { return p.api().Credential }

// OwnerName ends in the host, by which the arbiter finds its entry under `apis`.
func (p *Provider) OwnerName(holder string) string {
	if p.api().SharedBy == policy.SharedByHost {
		holder = "all"
	}
	return p.name + ":" + holder + "@" + p.host
}

// Credential takes the header that the policy file names, or else the likeliest to hold a key.
func (p *Provider) Credential(h http.Header) provider.Credential {
	names := provider.KeyHeadersIn(h)
	if named := p.KeyHeader(); h.Get(named) != "" {
		names = []string{named}
	}
	if len(names) == 0 {
		return provider.Credential{Kind: provider.Anonymous}
	}
	return provider.Credential{Kind: "key", Secret: provider.SecretIn(h.Get(names[0]))}
}

// ReadsBody is false: nothing is known of what a body means.
func (*Provider) ReadsBody(string, *url.URL) bool { return false }

// A call is what Read needs to know of its request.
type call struct {
	api     *policy.API
	account uint64
	hasKey  bool
	secret  string
	// route is the method and the route, and pool the one that the policy file gives its path, or "".
	route, pool string
	// draws are the latest that the arbiter was given.
	draws []event.Draw
}

// Describe takes a call for a write unless its method says otherwise.
func (p *Provider) Describe(r provider.Request) (provider.Call, error) {
	return p.DescribeAs(r, Segments(r.URL)), nil
}

// Segments splits a path. An escaped slash does not.
func Segments(u *url.URL) []string {
	return strings.FieldsFunc(u.EscapedPath(), func(c rune) bool { return c == '/' })
}

// DescribeAs is Describe for a caller that has put Variable in place of the segments that it knows to vary.
func (p *Provider) DescribeAs(r provider.Request, segments []string) provider.Call {
	key := r.Credential
	c := &call{api: p.api(), hasKey: key.Secret != "", secret: key.Secret}
	c.pool = c.api.PoolOf(r.URL.Path)
	if c.api.SharedBy != policy.SharedByHost {
		c.account = maphash.String(p.seed, key.Secret)
	}
	for i, segment := range segments {
		if provider.Blank(segment, key.Secret) != segment {
			segments[i] = Variable
		}
	}
	write := r.Method != http.MethodGet && r.Method != http.MethodHead && r.Method != http.MethodOptions
	p.mu.Lock()
	route := p.routes.of(segments)
	p.notes.noteKey(r.Header, c)
	p.mu.Unlock()
	c.route = route
	if write {
		c.route = "write " + route
	}
	estimate := func() []event.Draw { return p.draws(c) }
	return provider.Call{
		Draws: estimate(), Estimate: estimate, Route: route, SecretPath: true, Family: familyOf(route),
		Write: write, Detail: c,
	}
}

func (p *Provider) draws(c *call) []event.Draw {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.draws = cmp.Or(p.accounts[c.account], new(account)).draws(c, p.usual[c.hasKey], p.now())
	return c.draws
}

// account returns a call's, which it makes if there is none. The caller holds the lock.
func (p *Provider) account(c *call) *account {
	if p.accounts[c.account] == nil {
		if len(p.accounts) == maxAccounts {
			for any := range maps.Keys(p.accounts) {
				delete(p.accounts, any)
				break
			}
		}
		p.accounts[c.account] = new(account)
	}
	return p.accounts[c.account]
}

// Patience goes by the client's User-Agent.
func (*Provider) Patience(h http.Header, c *provider.Call) provider.Patience {
	return provider.PatienceOf(h.Get("User-Agent"), c.Write)
}

// PeekSize is 0: only the status and the headers are read.
func (*Provider) PeekSize(*provider.Call, int) int { return 0 }

// Learn has nothing to add to Read.
func (*Provider) Learn(*provider.Call, *provider.Reading, float64, bool) {}
