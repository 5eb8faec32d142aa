package proxy

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

const (
	httpsPort = "443"
	httpPort  = "80"
	sshPort   = "22"

	longestHostName = 253
	// longestRun bounds what a made-up run id can keep from being governed.
	longestRun = 7 * 24 * time.Hour
)

// An endpoint is a host in its one spelling. port may be empty.
type endpoint struct{ name, port string }

// parseEndpoint takes ASCII only, since Go's client would map some other letters onto a governed name.
func parseEndpoint(authority string) (endpoint, bool) {
	u := url.URL{Host: authority}
	e := endpoint{strings.TrimRight(u.Hostname(), "."), u.Port()}
	if e.port != "" {
		if e.port = strings.TrimLeft(e.port, "0"); !upstream.ValidPort(e.port) {
			return e, false
		}
	}
	if strings.HasPrefix(authority, "[") {
		addr, err := netip.ParseAddr(e.name)
		e.name = addr.String()
		return e, err == nil && addr.Zone() == ""
	}
	foreign := strings.ContainsFunc(e.name, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9') && r != '.' && r != '-' && r != '_'
	})
	e.name = strings.ToLower(e.name)
	return e, !foreign && e.name != "" && len(e.name) <= longestHostName
}

func (e endpoint) address() string { return net.JoinHostPort(e.name, e.port) }

// authority spells the endpoint as in an https URL.
func (e endpoint) authority() string { return strings.TrimSuffix(e.address(), ":"+httpsPort) }

// A target is where governed requests go.
type target struct {
	endpoint
	authority string
	// host is the entry of Options.Hosts whose pools apply, and listed says that the port is that entry's too.
	host     string
	listed   bool
	provider provider.Provider
	signer   *certs.Authority
	// since is when the CA began to vouch for it; zero if it always has.
	since time.Time
}

type hosts []*target

// SetHosts changes the governed hosts, for all of which the authority must sign. Open connections stay as they are.
func (p *Proxy) SetHosts(governed provider.Hosts, authority *certs.Authority) error {
	if len(governed) == 0 {
		return errors.New("no host to govern: name one, such as api.github.com")
	}
	var all hosts
	for _, h := range governed {
		e, ok := parseEndpoint(h.Name)
		if !ok {
			return fmt.Errorf("the host %q is not NAME or NAME:PORT, such as api.github.com; give no scheme or path",
				h.Name)
		}
		e.port = cmp.Or(e.port, httpsPort)
		all = append(all, &target{
			endpoint: e, authority: e.authority(), host: h.Name, listed: true,
			provider: h.Provider, signer: authority, since: h.Since,
		})
	}
	p.current.Store(&all)
	return nil
}

func (p *Proxy) hosts() hosts { return *p.current.Load() }

// trustedBy leaves out the hosts that were added after a caller's run began. Its programs have read the CA as it was,
// and would fail every handshake, so their calls to those hosts are tunnelled as before.
func (h hosts) trustedBy(who caller) hosts {
	began, known := event.IDTime(who.Run())
	if !known || time.Since(began) > longestRun {
		return h
	}
	return slices.DeleteFunc(slices.Clone(h), func(t *target) bool { return began.Before(t.since) })
}

// find returns nil if the name is not governed. Without a port, or on plain HTTP's, it gives the listed port,
// so that nothing goes upstream unencrypted.
func (h hosts) find(e endpoint) *target {
	var named *target
	for _, t := range h {
		if t.name != e.name {
			continue
		}
		if t.port == cmp.Or(e.port, httpsPort) {
			return t
		}
		named = cmp.Or(named, t)
	}
	if named == nil || e.port == "" || e.port == httpPort {
		return named
	}
	other := *named
	other.endpoint = e
	other.authority = e.authority()
	other.listed = false
	return &other
}

// route finds the target of a request that names none. If there is none, it answers the request and returns nil.
func (h hosts) route(w http.ResponseWriter, r *http.Request) *target {
	registry := make(provider.Hosts, len(h))
	for i, t := range h {
		registry[i] = provider.Host{Name: t.authority, Service: provider.Lookup(t.provider.Name()),
			Provider: t.provider}
	}
	host, err := registry.Route(r.Header)
	if err == nil {
		return h[slices.IndexFunc(h, func(t *target) bool { return t.authority == host.Name })]
	}
	// Whose client this is may be unknown, so the message stands both where GitHub's look and where the models' do.
	message := problem.BadRequest("the request names no host and was not sent, because %v.", err).Message
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	w.WriteHeader(http.StatusBadRequest)
	body := map[string]any{"message": message, "error": map[string]string{"message": message}}
	_ = json.NewEncoder(w).Encode(body) // a client that has left needs no answer
	return nil
}
