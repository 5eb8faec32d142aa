// Package proxy is ratelord's front. It intercepts the governed hosts, turns each request into an intent, holds,
// refuses or relays it, and reports what came back. Other hosts are tunnelled undecrypted.
//
// This package has the ways in: tunnels, the base URL and gh's socket, with their logins and guards. The way of a
// governed request is in internal/govern, and the moving of bytes in internal/relay.
package proxy

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/elazarl/goproxy"
	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/access"
	"github.com/ratelord/ratelord/internal/cache"
	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/internal/util/openfiles"
	"github.com/ratelord/ratelord/proxy/internal/govern"
	"github.com/ratelord/ratelord/proxy/internal/hangup"
	"github.com/ratelord/ratelord/proxy/internal/http1"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

const (
	maxHeaderBytes = 64 << 10
	headerTimeout  = 30 * time.Second
	idleTimeout    = 10 * time.Minute
	// GitHub ends a request after 10 s; uploads and Enterprise Server may take longer.
	defaultTimeout = 45 * time.Second
	// settleGrace is how long exchanges that Shutdown has cut off get to record their end.
	settleGrace = 2 * time.Second
)

// A Governor decides intents and records what came of them.
type Governor = govern.Governor

// Options configure a Proxy. The first six are required.
type Options struct {
	// Hosts are the governed hosts, each NAME or NAME:PORT, as the Directory was given them.
	// The base URL leads to the one that issued a request's key.
	Hosts []string
	// Provider is asked once for each of Hosts.
	Provider func(host string) provider.Provider
	// Authority must sign for the names of all Hosts.
	Authority *certs.Authority
	Governor  Governor
	Directory *identity.Directory
	Upstream  *upstream.Client

	// DataDir is named in the advice for clients that do not trust the CA, and takes the large bodies that the
	// temporary directory cannot.
	DataDir string
	// With Shadow or FailOpen, a body that there is no room to read is sent rather than refused.
	// With Shadow it does not wait for room either.
	Shadow, FailOpen bool
	// NoResend relays the provider's refusals at once, as Shadow does too.
	NoResend bool
	// CacheBytes bounds the cache. 0 turns it off, along with shared reads and stale copies.
	CacheBytes int64
	// Timeout ends an exchange in which upstream, or the client, moves no byte for this long, unless the provider
	// allows the call longer. 0 means 45 s.
	Timeout time.Duration

	// Passwords, if set, are required of every client except those on the Unix socket.
	Passwords *Passwords
	// Access takes the place of Passwords where they may change, and is told of refusals.
	Access *access.Keeper
	// TLS, if set, is spoken on the listeners that are given to Serve.
	TLS *tls.Config
	// Exposed must be set to serve beyond loopback. It needs Passwords or Access, and confines ungoverned traffic to
	// AllowHosts at public addresses.
	Exposed bool
	// AllowHosts are HOST[:PORT] globs or names of sets, such as @npm, beside GitHub's own domains on port 443.
	AllowHosts []string
	// AllowNetworks are CIDRs that may be dialled although they are not public.
	AllowNetworks []string
	// Files, if set, keeps clients' connections and tunnels within the limit on open files.
	Files *openfiles.Budget

	Logger *slog.Logger
}

// A Proxy serves any number of listeners until Shutdown.
type Proxy struct {
	current  atomic.Pointer[hosts]
	governed *govern.Handler
	relay    *relay.Relay
	files    *openfiles.Budget
	access   *access.Keeper // nil if no login is required
	portTLS  *tls.Config
	guard    *guard // nil unless exposed
	dataDir  string
	log      *slog.Logger

	// server takes clients' connections. Inside an intercepted tunnel the cheaper ordinary takes the usual HTTP/1.1
	// requests, and the others go back to server through intercepted. HTTP/2 goes to http2 through http2Conns.
	server      *http.Server
	ordinary    *http1.Server
	http2       *http.Server
	http2Conns  *handover
	connects    *goproxy.ProxyHttpServer
	intercepted *handover
	tlsConfig   *tls.Config
	tunnels     tunnels
	hangUps     hangup.Watcher

	// life ends when Shutdown stops waiting.
	life context.Context
	end  context.CancelFunc
	// active counts the requests and tunnels under way, and sessions the clients' connections.
	active, sessions atomic.Int64
	retiring         atomic.Bool

	distrustLog rate.Sometimes
}

// New checks the options. Shutdown is due even if nothing is ever served.
func New(o Options) (*Proxy, error) {
	if o.Provider == nil || o.Authority == nil || o.Governor == nil || o.Directory == nil || o.Upstream == nil {
		return nil, errors.New("proxy: Provider, Authority, Governor, Directory and Upstream are required")
	}
	rules, err := newGuard(o.AllowHosts, o.AllowNetworks)
	if err != nil {
		return nil, err
	}
	p := &Proxy{
		files:       o.Files,
		access:      keeperOf(&o),
		portTLS:     o.TLS,
		dataDir:     o.DataDir,
		log:         cmp.Or(o.Logger, slog.New(slog.DiscardHandler)),
		intercepted: newHandover(),
		tlsConfig:   interceptionConfig(),
		distrustLog: rate.Sometimes{Interval: time.Minute},
	}
	var governed provider.Hosts
	for _, name := range o.Hosts {
		governed = append(governed, provider.Host{Name: name, Provider: o.Provider(name)})
	}
	if err := p.SetHosts(governed, o.Authority); err != nil {
		return nil, err
	}
	if o.Exposed {
		if p.access == nil {
			return nil, errors.New("a proxy that listens beyond loopback needs a passwords file, " +
				"with a line agent:password for each agent")
		}
		p.guard = rules
	}
	p.tunnels.limit = min(maxTunnels, o.Files.MaxTunnels())
	p.life, p.end = context.WithCancel(context.Background())
	p.relay = &relay.Relay{
		Upstream: o.Upstream,
		Timeout:  cmp.Or(o.Timeout, defaultTimeout),
		Disk:     relay.NewDisk(o.DataDir, p.log),
		Upgraded: p.tunnels.relayUpgraded,
	}
	p.governed = govern.New(p.life, govern.Options{
		Governor:  o.Governor,
		Directory: o.Directory,
		Relay:     p.relay,
		Cache:     cache.New(o.CacheBytes),
		Log:       p.log,
		Shadow:    o.Shadow,
		Resend:    !o.NoResend && !o.Shadow,
		FailOpen:  o.FailOpen,
	})
	p.startServers()
	return p, nil
}

func (p *Proxy) startServers() {
	chatter := slog.NewLogLogger(p.log.Handler(), slog.LevelDebug)
	// Not NewProxyHttpServer, which takes a parent proxy from the environment.
	p.connects = &goproxy.ProxyHttpServer{Logger: chatter}
	p.connects.OnRequest().HandleConnectFunc(p.dispatchConnect)
	// No ReadTimeout or WriteTimeout: they would run during a hold.
	p.server = &http.Server{
		Handler: http.HandlerFunc(p.serveHTTP), ErrorLog: chatter, ConnState: p.files.ConnState,
		BaseContext: func(net.Listener) context.Context { return p.life }, ConnContext: connContext,
		MaxHeaderBytes: maxHeaderBytes, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout,
	}
	p.http2 = newHTTP2Server(p.server)
	p.http2Conns = newHandover()
	p.ordinary = &http1.Server{
		Handler: p.server.Handler, Fallback: p.intercepted.give, HeaderTimeout: headerTimeout, IdleTimeout: idleTimeout,
		ConnState: p.files.ConnState,
	}
	go p.tunnels.expire(p.life)
	go p.serve(p.intercepted)      //nolint:errcheck // a handover fails only by being closed
	go p.http2.Serve(p.http2Conns) //nolint:errcheck // likewise
}

// Serve takes proxy and base-URL requests from a TCP listener. It returns nil after Shutdown.
func (p *Proxy) Serve(l net.Listener) error { return p.serveTCP(l, &listener{tls: p.portTLS}) }

// ServeAs is Serve for a port whose clients have the login AGENT~WORKLOAD~URGENCY~RUN~MAXWAIT unless they send one.
// That login has no password. Closing the listener ends this call alone.
func (p *Proxy) ServeAs(l net.Listener, login string) error {
	return p.serveTCP(l, &listener{login: login})
}

func (p *Proxy) serveTCP(l net.Listener, way *listener) error {
	if tcp, ok := l.Addr().(*net.TCPAddr); ok && !tcp.IP.IsLoopback() && p.guard == nil {
		l.Close()
		return fmt.Errorf("proxy: %s is beyond loopback, which needs Exposed and Passwords", tcp)
	}
	undo := p.relay.Upstream.Avoid(l.Addr())
	defer undo()
	return p.serveClients(l, way)
}

// ServeSocket takes plain HTTP from a Unix socket, as gh's http_unix_socket sends it. The socket's file mode stands
// in for passwords. It returns nil after Shutdown.
func (p *Proxy) ServeSocket(l net.Listener) error {
	return p.serveClients(l, &listener{socket: true})
}

func (p *Proxy) serveClients(l net.Listener, way *listener) error {
	way.Listener = p.files.Listener(l, openfiles.Client)
	way.sessions = &p.sessions
	p.sessions.Add(1) // for a connection that is being accepted
	defer p.sessions.Add(-1)
	return p.serve(way)
}

func (p *Proxy) serve(l net.Listener) error {
	if err := p.server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// Shutdown stops listening, and waits for requests and busy tunnels until ctx ends; then it cuts them off.
// Have the governor release what it holds first.
func (p *Proxy) Shutdown(ctx context.Context) error {
	p.ordinary.Drain()
	var servers errgroup.Group
	servers.Go(func() error { return p.server.Shutdown(ctx) })
	servers.Go(func() error { return p.http2.Shutdown(ctx) })
	err := servers.Wait()
	p.intercepted.Close()
	p.http2Conns.Close()
	if err == nil {
		err = waitUntil(ctx, func() bool {
			p.tunnels.closeIf((*tunnel).idle)
			return p.ordinary.Drain() && p.active.Load() == 0
		})
	}
	p.end()
	p.server.Close()
	p.http2.Close()
	p.ordinary.Close()
	grace, cancel := context.WithTimeout(context.Background(), settleGrace)
	defer cancel()
	graceErr := waitUntil(grace, func() bool {
		p.tunnels.closeIf(func(*tunnel) bool { return true })
		return p.active.Load() == 0
	})
	p.governed.Cache.Close()
	return cmp.Or(err, graceErr)
}

func waitUntil(ctx context.Context, done func() bool) error {
	tick := time.NewTicker(10 * time.Millisecond)
	defer tick.Stop()
	for !done() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-tick.C:
		}
	}
	return nil
}

// Stats are figures for metrics.
type Stats struct {
	CacheEntries int
	CacheBytes   int64
	// BufferedBytes is what the larger bodies now in memory take.
	BufferedBytes int64
	// Tunnels counts the open tunnels that are not intercepted.
	Tunnels int
}

// Warning says why a large body lately could not be read before its verdict, or is "".
func (p *Proxy) Warning() string { return p.relay.Disk.Warning(time.Now()) }

// Stats reports the present figures.
func (p *Proxy) Stats() Stats {
	s := Stats{BufferedBytes: p.relay.Memory.Used.Load(), Tunnels: p.tunnels.count()}
	s.CacheEntries, s.CacheBytes = p.governed.Cache.Size()
	return s
}
