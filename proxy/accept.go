package proxy

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"runtime/debug"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/util/header"
	"github.com/ratelord/ratelord/proxy/internal/govern"
	"github.com/ratelord/ratelord/proxy/internal/problem"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// loginPrefix begins a base URL's path that carries USER:PASSWORD. No path of GitHub's API begins like it.
const loginPrefix = "/-/"

var (
	badHost = problem.BadRequest(
		"the request names no valid host; use an ASCII name or an IP address, and a port from 1 to 65535.")
	nestedConnect = problem.New(http.StatusMethodNotAllowed,
		"CONNECT is taken only as the first request on the proxy's port.")
)

// An ingress is how a governed request came in.
type ingress struct {
	target *target
	who    caller
	// base, if set, replaces https://TARGET in the answer's Link and Location.
	base string
}

// serveHTTP accepts a request, by the way that it came.
func (p *Proxy) serveHTTP(w http.ResponseWriter, r *http.Request) {
	p.active.Add(1)
	defer p.finish()
	p.files.Shed(w, r)
	p.endIfRetiring(w, r)
	conn := connOf(r)
	hasBody := r.ContentLength != 0 && r.ProtoMajor == 1 && r.Method != http.MethodConnect
	conn.uploading.Store(hasBody)
	switch {
	case conn.tunnel != nil:
		p.serveIntercepted(w, r, conn.tunnel)
	case conn.from.socket:
		p.serveSocket(w, r)
	case r.Method == http.MethodConnect:
		p.connects.ServeHTTP(connectWriter{w}, r)
	case r.URL.IsAbs():
		p.serveAbsolute(w, r)
	default:
		p.serveBaseURL(w, r)
	}
	if hasBody {
		// The server now skips what is left of the body, and would wait for it for ever.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(p.relay.Timeout))
	}
}

func (p *Proxy) finish() {
	p.active.Add(-1)
	if cause := recover(); cause != nil {
		if err, _ := cause.(error); !errors.Is(err, http.ErrAbortHandler) {
			p.log.Error("a request was dropped by a bug in ratelord",
				"panic", provider.Redact(fmt.Sprint(cause)), "stack", string(debug.Stack()))
		}
		relay.Abort()
	}
}

// govern hands an accepted request for a governed host to package govern.
func (p *Proxy) govern(w http.ResponseWriter, r *http.Request, via *ingress) {
	to := via.target
	if refusal := p.checkGoverned(r, via); refusal != nil {
		refusal.WriteAs(w, to.provider)
		return
	}
	client := p.hangUps.Watch(w, r, connOf(r))
	defer p.hangUps.Forget(client)
	p.governed.Serve(w, r, &govern.Ingress{
		Authority: to.authority, Host: to.host, Listed: to.listed, Provider: to.provider,
		Login: via.who.Login, Base: via.base,
	})
}

func (p *Proxy) checkGoverned(r *http.Request, via *ingress) *problem.Problem {
	switch to := via.target; {
	case via.who.grant != nil && via.who.grant.Ended():
		return badLogin("the secret has been revoked, or has expired")
	case r.Method == http.MethodConnect:
		return nestedConnect
	case r.URL.IsAbs() && r.URL.Host == "":
		return badHost
	case !to.listed:
		if err := p.guard.permitName(to.endpoint); err != nil {
			return p.unreachable(r, via.who, to.endpoint, err)
		}
	}
	return nil
}

// serveAbsolute takes a proxy request that is not tunnelled, such as GET http://host/path.
func (p *Proxy) serveAbsolute(w http.ResponseWriter, r *http.Request) {
	who, refusal := p.logIn(r, proxyUserinfo(r))
	if refusal != nil {
		refusal.Write(w)
		return
	}
	to, ok := parseEndpoint(r.URL.Host)
	if !ok || r.URL.Scheme != "http" && r.URL.Scheme != "https" {
		badHost.Write(w)
		return
	}
	if t := p.hosts().find(to); t != nil {
		p.govern(w, r, &ingress{target: t, who: who})
		return
	}
	p.forward(w, r, who, r.URL.Scheme, to)
}

// serveBaseURL takes a request that treats the proxy's port as the API itself.
func (p *Proxy) serveBaseURL(w http.ResponseWriter, r *http.Request) {
	asked, ok := parseEndpoint(r.Host)
	switch {
	case !ok:
		badHost.Write(w)
	case fromAnotherOrigin(r):
		problem.New(http.StatusForbidden, "web pages may not use this proxy as a base URL.").Write(w)
	// A page can point a name of its own at this address, but cannot know a password.
	case p.access == nil && !isAddress(asked.name) && p.hosts().find(asked) == nil:
		problem.New(http.StatusForbidden,
			"without passwords, the base URL must name localhost or an IP address.").Write(w)
	default:
		p.governDirect(w, r, p.hosts().find(endpoint{name: asked.name}))
	}
}

// serveSocket takes all of gh's requests, whatever their host.
func (p *Proxy) serveSocket(w http.ResponseWriter, r *http.Request) {
	asked, ok := parseEndpoint(r.Host)
	switch t := p.hosts().find(asked); {
	case r.Method == http.MethodConnect:
		nestedConnect.Write(w)
	case !ok:
		badHost.Write(w)
	case t != nil:
		p.governDirect(w, r, t)
	case meansTheSocket(r):
		p.governDirect(w, r, nil)
	default:
		p.forward(w, r, caller{}, "https", asked)
	}
}

// meansTheSocket tells the localhost of `curl --unix-socket` from a server of that name, whose token must not go to
// another host. gh names only hosts that it means, and an Enterprise Server's paths begin with /api/.
func meansTheSocket(r *http.Request) bool {
	userAgent := header.First(r.Header, "User-Agent")
	fromGh := strings.HasPrefix(userAgent, "GitHub CLI") || strings.HasPrefix(userAgent, "go-gh")
	return r.Host == "localhost" && !strings.HasPrefix(r.URL.Path, "/api/") && !fromGh
}

// governDirect takes a request that came in no tunnel. If t is nil, the request's key chooses the target.
func (p *Proxy) governDirect(w http.ResponseWriter, r *http.Request, t *target) {
	userinfo, prefix := proxyUserinfo(r), ""
	if rest, ok := strings.CutPrefix(r.RequestURI, loginPrefix); ok {
		end := strings.IndexAny(rest+"/", "/?")
		prefix = loginPrefix + rest[:end]
		userinfo, _ = url.PathUnescape(rest[:end]) // the server has parsed it
		setURI(r, rest[end:])
		// A client that follows a redirect names the last URL, password and all.
		if strings.Contains(header.First(r.Header, "Referer"), loginPrefix) {
			delete(r.Header, "Referer")
		}
	}
	who, refusal := p.logIn(r, userinfo)
	if refusal != nil {
		refusal.Write(w)
		return
	}
	if t == nil {
		t = p.hosts().route(w, r)
	}
	if t == nil {
		return
	}
	// Given a base URL, some clients add the prefix that Enterprise Server has.
	if rebaser, ok := t.provider.(provider.Rebaser); ok && !r.URL.IsAbs() {
		path, _, _ := strings.Cut(r.RequestURI, "?")
		if served := rebaser.Rebase(path); served != path {
			prefix += strings.TrimSuffix(strings.TrimSuffix(path, served), "/")
			setURI(r, served+r.RequestURI[len(path):])
		}
	}
	p.govern(w, r, &ingress{target: t, who: who, base: connOf(r).origin(r.Host) + prefix})
}

// setURI takes what is left of the URI once it is cut at a separator.
func setURI(r *http.Request, rest string) {
	r.RequestURI = "/" + strings.TrimPrefix(rest, "/")
	r.URL, _ = url.ParseRequestURI(r.RequestURI) // the server has parsed the whole
}

// isAddress reports whether a host name is out of the reach of anyone's DNS.
func isAddress(name string) bool {
	_, err := netip.ParseAddr(name)
	return err == nil || name == "localhost" || strings.HasSuffix(name, ".localhost")
}

func fromAnotherOrigin(r *http.Request) bool {
	site, origin := header.First(r.Header, "Sec-Fetch-Site"), header.First(r.Header, "Origin")
	return site != "" && site != "none" && site != "same-origin" || origin != "" && origin != connOf(r).origin(r.Host)
}
