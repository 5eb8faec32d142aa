package daemon

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/ratelord/ratelord/certs"
	keeper "github.com/ratelord/ratelord/internal/daemon/hosts"
	"github.com/ratelord/ratelord/internal/daemon/metrics"
	"github.com/ratelord/ratelord/internal/daemon/rules"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/test/testenv"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/proxy"
)

// networkDelay is how long a request takes to reach the provider. Without it a flood would never let the clock move.
const networkDelay = 2 * time.Millisecond

// A pipes is a listener whose connections are in memory, since the clock of synctest stands still for a socket.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newPipes() *pipes { return &pipes{conns: make(chan net.Conn), closed: make(chan struct{})} }

func (p *pipes) dial(context.Context) (net.Conn, error) {
	near, far := net.Pipe()
	select {
	case p.conns <- far:
		return near, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case conn := <-p.conns:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) Close() error {
	p.once.Do(func() { close(p.closed) })
	return nil
}

func (p *pipes) Addr() net.Addr { return &net.UnixAddr{Net: "pipe"} }

// A piped is a daemon's proxy, governor and ledger inside synctest.Test, between a client and a stand-in.
type piped struct {
	t      *testing.T
	client *http.Client
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startPiped governs one host, for which standIn answers. Empty policies mean the default file.
func startPiped(t *testing.T, host string, standIn http.Handler, policies string) piped {
	hosts, err := provider.ParseHosts([]string{host})
	must(t, err)
	builtIn := []byte(policies)
	if policies == "" {
		builtIn, err = os.ReadFile("../../policies.yaml")
		must(t, err)
	}
	d := &Daemon{config: Config{DataDir: t.TempDir(), Hosts: hosts}, log: slog.New(slog.DiscardHandler)}
	t.Cleanup(func() {
		d.close()
		time.Sleep(time.Minute) // a bubble may end only after all that lingers
	})
	d.metrics = metrics.New(metrics.Options{})
	d.rules, err = rules.Open(rules.Options{DataDir: d.config.DataDir, BuiltIn: builtIn, Logger: d.log})
	must(t, err)
	d.hosts, err = keeper.Open(d.config.DataDir, d.config.DataDir, hosts)
	must(t, err)
	outbound := servePiped(t, host, standIn)
	d.onClose(outbound.Close)
	must(t, d.openLedger())
	must(t, d.govern(outbound))
	authority, err := certs.Open(d.config.DataDir, hosts.Hostnames())
	must(t, err)
	d.proxy, err = proxy.New(proxy.Options{
		Hosts: hosts.Names(), Provider: hosts.NewProvider, Authority: authority, CacheBytes: 1 << 20,
		Governor: d.governor, Directory: d.directory, Upstream: outbound, DataDir: d.config.DataDir,
	})
	must(t, err)
	d.onClose(func() {
		d.governor.Release()
		must(t, d.proxy.Shutdown(context.Background()))
	})

	// The client speaks plain HTTP, as gh does to the daemon's socket.
	socket := newPipes()
	go d.proxy.ServeSocket(socket) //nolint:errcheck // the requests would fail
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) { return socket.dial(ctx) }
	return piped{t, &http.Client{Transport: &http.Transport{DialTLSContext: dial, MaxIdleConnsPerHost: 64}}}
}

// servePiped serves a stand-in over TLS, and returns the daemon's way to it.
func servePiped(t *testing.T, host string, standIn http.Handler) *upstream.Client {
	dir := t.TempDir()
	authority, err := certs.Open(dir, []string{host})
	must(t, err)
	leaf, err := authority.Leaf(host)
	must(t, err)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(networkDelay)
		standIn.ServeHTTP(w, r)
	})}
	listener := newPipes()
	// A pipe has no buffer for a session ticket that nobody reads yet.
	config := &tls.Config{Certificates: []tls.Certificate{*leaf}, SessionTicketsDisabled: true}
	go server.Serve(tls.NewListener(listener, config)) //nolint:errcheck // the requests would fail
	t.Cleanup(func() { listener.Close() })             // the daemon closes the connections
	client, err := upstream.New(upstream.Options{Pipe: listener.dial, CAFile: certs.Path(dir)})
	must(t, err)
	return client
}

func (p piped) get(target string, headers ...string) testenv.Reply {
	return testenv.Send(p.t.Context(), p.client, http.MethodGet, target, "", headers...)
}

func (p piped) post(target, body string, headers ...string) testenv.Reply {
	return testenv.Send(p.t.Context(), p.client, http.MethodPost, target, body, headers...)
}
