package admin

import (
	"embed"
	"io/fs"
	"mime"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/access"
	"github.com/ratelord/ratelord/internal/schema/api"
)

//go:embed dashboard/index.html dashboard/*.css dashboard/*.js dashboard/*.svg
var dashboard embed.FS

// Listener returns the handler for the TCP listener bound to addr: the dashboard, and the routes that are not local.
// Beyond loopback, or with requireAccess, all but the public ones need a secret.
func Listener(o Options, addr net.Addr, requireAccess bool) http.Handler {
	mux := routes(o)
	mux.Handle("POST /reload", reload(o.Backend, false))
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFileFS(w, r, dashboard, "dashboard/index.html")
	})
	mux.Handle("GET /dashboard/{file}", handler(serveAsset))
	g := guard{access: o.Access, closed: requireAccess || !isLocal(addr.String()), requireAccess: requireAccess}
	return withSafeHeaders(handler(func(w http.ResponseWriter, r *http.Request) error {
		_, pattern := mux.Handler(r)
		grant, err := g.admit(w, r, pattern)
		if err == nil {
			serveVisit(o, mux, &visit{grant: grant, confined: true}, w, r)
		}
		return err
	}))
}

func serveAsset(w http.ResponseWriter, r *http.Request) error {
	name := "dashboard/" + r.PathValue("file")
	if _, err := fs.Stat(dashboard, name); err != nil {
		return api.Errorf(http.StatusNotFound, "no file %.80q: the dashboard is at /", name)
	}
	if strings.HasSuffix(name, ".js") { // the Windows registry may call it text/plain, which a browser will not run
		w.Header().Set("Content-Type", "text/javascript; charset=utf-8")
	}
	http.ServeFileFS(w, r, dashboard, name)
	return nil
}

// A guard keeps out the network beyond loopback, and the web pages open in a local browser.
type guard struct {
	access *access.Keeper
	// closed says that reading needs a secret too.
	closed, requireAccess bool
}

// admit returns no grant for a request that needs none.
func (g guard) admit(w http.ResponseWriter, r *http.Request, pattern string) (*access.Grant, error) {
	if fromOtherOrigin(r) {
		return nil, api.Errorf(http.StatusForbidden, "the admin listener does not answer pages of another Origin")
	}
	var grant *access.Grant
	refusal := &access.Refusal{}
	public := slices.Contains(publicRoutes, pattern)
	if !public || !g.closed { // or a public route would be a way to try secrets without delay
		grant, refusal = g.access.Identify(secretOf(r))
	}
	switch {
	// A page that has pointed its own name at this address has no secret, so with one any Host will do.
	case grant == nil && !g.closed && !isLocal(r.Host):
		return nil, api.Errorf(http.StatusForbidden,
			"Host %.80q is not this machine: use localhost or 127.0.0.1, or send the admin token", r.Host)
	case public:
	case grant == nil && !g.closed && (allows(api.RoleViewer, r, pattern) || slices.Contains(loopbackWrites, pattern)):
	case grant == nil:
		return nil, g.demandSecret(w, r, pattern, *refusal)
	case !allows(grant.Role, r, pattern):
		reason := "its secret has the role " + grant.Role
		g.deny(r, pattern, grant.Name, access.Refusal{Cause: access.WrongRole, Reason: reason})
		return nil, api.Errorf(http.StatusForbidden, "%s may not do this, as %s; ask an operator", grant.Name, reason)
	}
	if r.Method == http.MethodPost && r.ContentLength != 0 {
		if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind != "application/json" {
			return nil, api.Errorf(http.StatusUnsupportedMediaType, "send the body with Content-Type: application/json")
		}
	}
	return grant, nil
}

// secretOf takes Basic for reads only, because a browser goes on sending it unasked.
func secretOf(r *http.Request) string {
	if _, password, basic := r.BasicAuth(); basic && reads(r) {
		return strings.TrimSpace(password)
	}
	if scheme, secret, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(secret)
	}
	return ""
}

// deny records the route by its pattern, which holds nothing of the caller's.
func (g guard) deny(r *http.Request, pattern, name string, refusal access.Refusal) {
	g.access.Deny(r.Context(), access.Denial{Refusal: refusal, Agent: name, Client: r.RemoteAddr, What: pattern})
}

func (g guard) demandSecret(w http.ResponseWriter, r *http.Request, pattern string, refusal access.Refusal) error {
	if !g.requireAccess && g.access.Empty() {
		return api.Errorf(http.StatusForbidden, "this needs the Unix socket, an operator's secret from "+
			"`ratelord access add`, or an admin token: start the daemon with --admin-token-file")
	}
	g.deny(r, pattern, "", refusal)
	if reads(r) {
		w.Header().Set("WWW-Authenticate",
			`Basic realm="ratelord: any name, and a secret as password", charset="UTF-8"`)
	} else {
		w.Header().Set("WWW-Authenticate", `Bearer realm="ratelord"`)
	}
	return api.Errorf(http.StatusUnauthorized, "%s. This needs a secret or the admin token: set RATELORD_SECRET, "+
		"or send Authorization: Bearer SECRET", refusal.Reason)
}

func fromOtherOrigin(r *http.Request) bool {
	if origin := r.Header.Get("Origin"); origin != "" {
		u, err := url.Parse(origin)
		return err != nil || u.Host == "" || !strings.EqualFold(u.Host, r.Host)
	}
	// An image or a script sends no Origin. A link to the dashboard is welcome.
	site := r.Header.Get("Sec-Fetch-Site")
	return (site == "cross-site" || site == "same-site") && r.Header.Get("Sec-Fetch-Dest") != "document"
}

// isLocal reports whether a host, with or without a port, can only mean this machine.
func isLocal(hostPort string) bool {
	host := strings.TrimSuffix(strings.ToLower((&url.URL{Host: hostPort}).Hostname()), ".")
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.IsLoopback()
	}
	return host == "localhost" || strings.HasSuffix(host, ".localhost")
}
