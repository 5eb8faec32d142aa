package proxy

import (
	"cmp"
	"net/http"
	"net/url"

	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// forward relays a request for a host that is not governed.
func (p *Proxy) forward(w http.ResponseWriter, r *http.Request, who caller, scheme string, to endpoint) {
	to.port = cmp.Or(to.port, map[string]string{"http": httpPort, "https": httpsPort}[scheme])
	if err := p.guard.permitName(to); err != nil {
		p.unreachable(r, who, to, err).Write(w)
		return
	}
	relay.DropOwnHeaders(r.Header)
	relay.DropRequestHops(r)
	body := p.relay.OpenBody(w, r)
	out := relay.Outbound(r, scheme, r.Host, &body, false)
	// A parent proxy needs the absolute form, which Go derives only from a parsed URL.
	out.URL = &url.URL{
		Scheme: scheme, Host: to.address(),
		Path: r.URL.Path, RawPath: r.URL.RawPath, RawQuery: r.URL.RawQuery, ForceQuery: r.URL.ForceQuery,
	}
	terms := upstream.Terms{Silence: max(p.relay.Timeout, tunnelIdleTimeout), Permit: p.guard.permitAddress}
	p.relay.Pass(w, r, out, terms, nil, "")
}
