package provider

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/ratelord/ratelord/internal/provider/pools"
)

// A Service is what a provider's package declares of itself. Everything that must know hosts or keys reads it from
// here: --host, the CA's names, the base URL, redaction and the cache's key.
type Service struct {
	// Name follows the = of --host. Providers give it as their Name, and it begins the names of their owners.
	Name string
	// Host is where the provider itself serves the API.
	Host string
	// OtherHosts follow the same rules, so that --host need not say so.
	OtherHosts []string
	// New returns the rules for one host, given as NAME or NAME:PORT.
	New func(host string) Provider
	// Pools declares what its calls draw on.
	Pools pools.Catalog
	// Default marks the service of any host that --host gives to no other.
	Default bool
	// SelfHosted says that other hosts issue keys that look like Host's. Otherwise they are taken for gateways.
	SelfHosted bool
	// AnyKey says that its hosts have nothing in common, and that a key may have any form and come in any header.
	AnyKey bool

	// KeyHeaders are the headers that hold a credential, in canonical form.
	KeyHeaders []string
	// Issuers maps each prefix that begins only one host's keys to that host.
	Issuers map[string]string
	// CommonPrefixes begin keys too, but so do those of others.
	CommonPrefixes []string
	// Claims, if set, reports whether a key that has no prefix of any Issuers is probably this service's.
	// The key is zero for a request that has none.
	Claims func(key Key, h http.Header) bool
}

// A prefix begins a kind of secret. issuer is empty for a common one.
type prefix struct {
	text, issuer string
	service      *Service
}

// The registry is filled while the program is initialised, and only read after that.
var (
	services   = map[string]*Service{}
	keyHeaders []string
	// prefixes are filed by their first byte, the longest first, since Redact looks at every byte of its text.
	prefixes [256][]prefix
)

// Register is called from the init function of a provider's package, so that importing the package is all its wiring.
func Register(s *Service) {
	if services[s.Name] != nil {
		panic("provider: " + s.Name + " is registered twice")
	}
	services[s.Name] = s
	pools.Declare(s.Pools)
	for _, name := range s.KeyHeaders {
		if !IsKeyHeader(name) {
			keyHeaders = append(keyHeaders, name)
		}
	}
	for text, issuer := range s.Issuers {
		addPrefix(prefix{text, issuer, s})
	}
	for _, text := range s.CommonPrefixes {
		addPrefix(prefix{text, "", s})
	}
}

func addPrefix(p prefix) {
	alike := append(prefixes[p.text[0]], p)
	slices.SortFunc(alike, func(a, b prefix) int { return cmp.Compare(len(b.text), len(a.text)) })
	prefixes[p.text[0]] = alike
}

// prefixOf returns the longest prefix that s begins with, or the zero value.
func prefixOf(s string) prefix {
	if s != "" {
		for _, p := range prefixes[s[0]] {
			if strings.HasPrefix(s, p.text) {
				return p
			}
		}
	}
	return prefix{}
}

// Lookup returns the service of this name, or nil.
func Lookup(name string) *Service { return services[name] }

// IsKeyHeader reports whether any service takes a credential in this header.
func IsKeyHeader(name string) bool { return slices.Contains(keyHeaders, name) }

// ServiceOfOwner goes by the name alone, as the ledger may hold owners of a host that is no longer governed.
func ServiceOfOwner(owner string) *Service {
	if name, _, found := strings.Cut(owner, ":"); found && services[name] != nil {
		return services[name]
	}
	return usualService("")
}

// PoolsOf returns the pools that an owner's provider declares.
func PoolsOf(owner string) pools.Catalog { return ServiceOfOwner(owner).Pools }

// DefaultHost is the default service's own host.
var DefaultHost = sync.OnceValue(func() string { return usualService("").Host })

// usualService returns the service whose own host this is, or else the default one.
func usualService(hostname string) (found *Service) {
	for _, s := range services {
		if s.Host == hostname && !s.AnyKey || slices.Contains(s.OtherHosts, hostname) {
			return s
		}
		if s.Default {
			found = s
		}
	}
	return found
}

func serviceNames() string { return strings.Join(slices.Sorted(maps.Keys(services)), ", ") }

// ServesModels reports whether the service of this name is a model provider.
func ServesModels(name string) bool {
	s := services[name]
	return s != nil && s.Pools == pools.Catalog(pools.Models{})
}

// ModelHosts lists where the model providers themselves serve their APIs.
func ModelHosts() (hosts []string) {
	for _, name := range slices.Sorted(maps.Keys(services)) {
		if ServesModels(name) {
			hosts = append(hosts, services[name].Host)
		}
	}
	return hosts
}
