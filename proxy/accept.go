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
)

// loginPrefix begins a base URL's path that carries USER:PASSWORD. No path of GitHub's API begins like it.
const loginPrefix = "/-/"

// An ingress is how a governed request came in.
type ingress struct {
	target *target
	login  login
	// base, if set, replaces https://TARGET in the answer's Link and Location.
	base string
}

// serveHTTP accepts a request, by the way that it came.
func (p *Proxy) serveHTTP(w http.ResponseWriter, r *http.Request) {
	p.active.Add(1)
	defer p.finish()
	p.files.Shed(w, r)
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
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(p.timeout))
	}
}

func (p *Proxy) finish() {
	p.active.Add(-1)
	if cause := recover(); cause != nil {
		if err, _ := cause.(error); !errors.Is(err, http.ErrAbortHandler) {
			p.log.Error("a request was dropped by a bug in ratelord", "panic", provider.Redact(fmt.Sprint(cause)), "stack", string(debug.Stack()))
		}
		abort()
	}
}

// abort breaks the client's stream. A handler that merely returned would seem to have answered in full.
func abort() { panic(http.ErrAbortHandler) }

// serveAbsolute takes a proxy request that is not tunnelled, such as GET http://host/path.
func (p *Proxy) serveAbsolute(w http.ResponseWriter, r *http.Request) {
	who, ok := logIn(proxyUserinfo(r), p.passwords)
	if !ok {
		badPassword.write(w)
		return
	}
	to, ok := parseEndpoint(r.URL.Host)
	if !ok || r.URL.Scheme != "http" && r.URL.Scheme != "https" {
		badHost.write(w)
		return
	}
	if t := p.hosts.find(to); t != nil {
		p.govern(w, r, &ingress{target: t, login: who})
		return
	}
	p.forward(w, r, r.URL.Scheme, to)
}

// serveBaseURL takes a request that treats the proxy's port as the API itself.
func (p *Proxy) serveBaseURL(w http.ResponseWriter, r *http.Request) {
	asked, ok := parseEndpoint(r.Host)
	switch {
	case !ok:
		badHost.write(w)
	case fromAnotherOrigin(r):
		problemf(http.StatusForbidden, "web pages may not use this proxy as a base URL.").write(w)
	// A page can point a name of its own at this address, but cannot know a password.
	case p.passwords == nil && !isAddress(asked.name) && p.hosts.find(asked) == nil:
		problemf(http.StatusForbidden, "without passwords, the base URL must name localhost or an IP address.").write(w)
	default:
		p.governDirect(w, r, p.hosts.find(endpoint{name: asked.name}), p.passwords)
	}
}

// serveSocket takes all of gh's requests, whatever their host.
func (p *Proxy) serveSocket(w http.ResponseWriter, r *http.Request) {
	asked, ok := parseEndpoint(r.Host)
	switch t := p.hosts.find(asked); {
	case r.Method == http.MethodConnect:
		nestedConnect.write(w)
	case !ok:
		badHost.write(w)
	case t != nil:
		p.governDirect(w, r, t, nil)
	case meansTheSocket(r):
		p.governDirect(w, r, nil, nil)
	default:
		p.forward(w, r, "https", asked)
	}
}

// meansTheSocket tells the localhost of `curl --unix-socket` from a server of that name, whose token must not go to
// another host. gh names only hosts that it means, and an Enterprise Server's paths begin with /api/.
func meansTheSocket(r *http.Request) bool {
	userAgent := first(r.Header, "User-Agent")
	return r.Host == "localhost" && !strings.HasPrefix(r.URL.Path, "/api/") && !strings.HasPrefix(userAgent, "GitHub CLI") && !strings.HasPrefix(userAgent, "go-gh")
}

// governDirect takes a request that came in no tunnel. If t is nil, the request's key chooses the target.
func (p *Proxy) governDirect(w http.ResponseWriter, r *http.Request, t *target, passwords *Passwords) {
	userinfo, prefix := proxyUserinfo(r), ""
	if rest, ok := strings.CutPrefix(r.RequestURI, loginPrefix); ok {
		end := strings.IndexAny(rest+"/", "/?")
		prefix = loginPrefix + rest[:end]
		userinfo, _ = url.PathUnescape(rest[:end]) // the server has parsed it
		setURI(r, rest[end:])
		// A client that follows a redirect names the last URL, password and all.
		if strings.Contains(first(r.Header, "Referer"), loginPrefix) {
			delete(r.Header, "Referer")
		}
	}
	who, ok := logIn(userinfo, passwords)
	if !ok {
		badPassword.write(w)
		return
	}
	if t == nil {
		t = p.hosts.route(w, r)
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
	p.govern(w, r, &ingress{target: t, login: who, base: "http://" + r.Host + prefix})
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
	site, origin := first(r.Header, "Sec-Fetch-Site"), first(r.Header, "Origin")
	return site != "" && site != "none" && site != "same-origin" || origin != "" && origin != "http://"+r.Host
}

// keepInside points links to the target back at the base URL. It replaces the slices, which others may share.
func (via *ingress) keepInside(h http.Header) {
	origin := "https://" + via.target.authority + "/"
	if links := h["Link"]; links != nil {
		inside := make([]string, len(links))
		for i, link := range links {
			inside[i] = strings.ReplaceAll(link, "<"+origin, "<"+via.base+"/")
		}
		h["Link"] = inside
	}
	location := first(h, "Location")
	if path, ok := strings.CutPrefix(location, origin); ok {
		h["Location"] = []string{via.base + "/" + path}
	} else if strings.HasPrefix(location, "/") && !strings.HasPrefix(location, "//") {
		h["Location"] = []string{via.base + location}
	}
}
