package identity

import (
	"cmp"
	"net/http"
	"strings"
	"sync/atomic"

	"github.com/ratelord/ratelord/internal/provider"
)

// A server is one installation of a provider: its credentials and owners mean nothing on another.
type server struct {
	host     string // of its API
	governed bool
	provider provider.Provider
	// accounts is nil where nothing can be asked about a credential.
	accounts provider.Accounts
	// learner is nil unless the provider is one.
	learner provider.Learner
	// anonymous stands for every request without a credential to a server with accounts.
	anonymous *credential

	// limited says that the server has shown limits. Until then, its word that it has none sets unlimitedUntil.
	limited        atomic.Bool
	unlimitedUntil atomic.Int64 // in Unix seconds
}

func newServer(host string, governed bool, p provider.Provider) *server {
	s := &server{host: host, governed: governed, provider: p}
	s.accounts, _ = p.(provider.Accounts)
	s.learner, _ = p.(provider.Learner)
	s.anonymous = &credential{secretKey: secretKey{server: s}, kind: anonymous, id: anonymous}
	s.anonymous.state.Store(&credentialState{owner: s.qualify(anonymous), learnt: true})
	s.anonymous.idleMinutes.Store(maxIdleMinutes + 1)
	return s
}

// servers are those of the governed hosts at one time.
type servers struct {
	withAccounts, withoutAccounts map[string]*server
	// main is the server with accounts that is meant where no host is named. It is not governed if none is.
	main *server
}

// newServers keeps those of before whose provider is the same, with all that they know.
func newServers(hosts []string, providerOf func(string) provider.Provider, before *servers) *servers {
	all := &servers{withAccounts: map[string]*server{}, withoutAccounts: map[string]*server{}}
	mainHost := ""
	for _, host := range hosts {
		s, p := cmp.Or(before.withAccounts[host], before.withoutAccounts[host]), providerOf(host)
		if s == nil || s.host != host || s.provider != p {
			s = newServer(host, true, p)
		}
		if s.accounts == nil {
			all.withoutAccounts[host] = s
			continue
		}
		all.withAccounts[host] = s
		if mainHost == "" || host == provider.DefaultHost() {
			mainHost = host
		}
	}
	for host, s := range all.withAccounts {
		all.withAccounts[host] = cmp.Or(all.withAccounts[s.accounts.APIHost(host)], s)
	}
	all.main = all.withAccounts[mainHost]
	if all.main == nil {
		all.main = newServer(provider.DefaultHost(), false, providerOf(provider.DefaultHost()))
	}
	return all
}

// of returns a host's server with accounts, or else one that is not governed.
func (all *servers) of(host string) *server {
	if host == "" {
		return all.main
	}
	if s := all.withAccounts[host]; s != nil {
		return s
	}
	return &server{host: host, provider: all.main.provider, accounts: all.main.accounts}
}

func (s *server) credential(authorization string) provider.Credential {
	return s.provider.Credential(http.Header{"Authorization": {authorization}})
}

// qualify keeps the owners of different servers apart: user:ada@ghe.example.com.
func (s *server) qualify(owner string) string {
	if s.host == provider.DefaultHost() || strings.Contains(owner, "@") {
		return owner
	}
	return owner + "@" + s.host
}
