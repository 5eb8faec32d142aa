package identity

import (
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

const publicHost = "api.github.com"

// unmeteredPause is how long a server that says it has no limits is left alone.
const unmeteredPause = time.Hour

// A site is one GitHub: its credentials and owners mean nothing on another.
type site struct {
	host     string // of its API
	governed bool
	// anonymous stands for every request without a credential.
	anonymous      *credential
	unmeteredUntil atomic.Int64 // in Unix seconds
}

// newSites also returns the site that is meant where no host is named.
func newSites(hosts []string) (sites map[string]*site, main *site) {
	if len(hosts) == 0 {
		hosts = []string{publicHost}
	}
	sites = map[string]*site{}
	for _, host := range hosts {
		home := "api." + strings.TrimPrefix(host, "uploads.")
		if !slices.Contains(hosts, home) {
			home = host
		}
		if sites[home] == nil {
			s := &site{host: home, governed: true}
			s.anonymous = &credential{presented: presented{site: s}, kind: anonymous, id: anonymous}
			s.anonymous.state.Store(&standing{owner: s.qualify(anonymous), learnt: true})
			sites[home] = s
		}
		sites[host] = sites[home]
		if main == nil || home == publicHost {
			main = sites[home]
		}
	}
	return sites, main
}

func (d *Directory) site(host string) *site {
	if host == "" {
		return d.mainSite
	}
	if s := d.sites[host]; s != nil {
		return s
	}
	return &site{host: host}
}

// qualify keeps the owners of different servers apart: user:ada@ghe.example.com.
func (s *site) qualify(owner string) string {
	if s.host == publicHost || strings.Contains(owner, "@") {
		return owner
	}
	return owner + "@" + s.host
}

func (s *site) metered() bool { return time.Now().Unix() >= s.unmeteredUntil.Load() }
