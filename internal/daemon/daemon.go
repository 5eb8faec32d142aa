// Package daemon wires the parts of ratelord together, and answers the admin routes from them.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/access"
	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/daemon/fleet"
	"github.com/ratelord/ratelord/internal/daemon/governor"
	"github.com/ratelord/ratelord/internal/daemon/metrics"
	"github.com/ratelord/ratelord/internal/daemon/rules"
	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/internal/util/openfiles"
	"github.com/ratelord/ratelord/internal/util/suspend"
	"github.com/ratelord/ratelord/ledger"
	"github.com/ratelord/ratelord/proxy"
)

const (
	// drainTime is how long requests in flight get to finish. It is below Kubernetes' default of 30 s.
	drainTime      = 25 * time.Second
	adminDrainTime = 2 * time.Second
)

// A Daemon is a running ratelord.
type Daemon struct {
	config Config
	log    *slog.Logger

	files       *openfiles.Budget
	ledger      *ledger.Ledger
	governor    *governor.Governor
	directory   *identity.Directory
	proxy       *proxy.Proxy
	fleet       *fleet.Fleet // nil without Redis
	metrics     *metrics.Metrics
	rules       *rules.Keeper
	access      *access.Keeper
	certificate *certificate // nil without TLS

	// running ends when the daemon is told to stop, or a listener fails.
	running context.Context
	stop    context.CancelCauseFunc
	// closers run last to first.
	closers []func()
}

// Start returns once the daemon is serving. Wait is then due.
func Start(config Config) (*Daemon, error) {
	suspend.Watch()
	d := &Daemon{config: config, log: config.Logger}
	d.running, d.stop = context.WithCancelCause(context.Background())
	if err := d.start(); err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

// Wait blocks until the daemon is stopped or ctx ends. It then drains, and closes everything.
func (d *Daemon) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		d.Stop()
	case <-d.running.Done():
	}
	d.close()
	if err := context.Cause(d.running); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// Stop begins the shutdown.
func (d *Daemon) Stop() { d.stop(nil) }

func (d *Daemon) onClose(closer func()) { d.closers = append(d.closers, closer) }

func (d *Daemon) close() {
	for _, closer := range slices.Backward(d.closers) {
		closer()
	}
}

func (d *Daemon) start() error {
	c := &d.config
	notifier, err := d.newNotifier()
	if err != nil {
		return err
	}
	if d.rules, err = rules.Open(rules.Options{DataDir: c.DataDir, File: c.Policies, BuiltIn: c.DefaultPolicies, Logger: d.log}); err != nil {
		return err
	}
	if err := d.openAccess(); err != nil {
		return err
	}
	if d.files, err = openfiles.New(d.log); err != nil {
		return err
	}
	client, err := upstream.New(upstream.Options{
		ConnectTo: c.ConnectTo, CAFile: c.UpstreamCA, Proxy: c.UpstreamProxy, Files: d.files,
	})
	if err != nil {
		return err
	}
	d.onClose(client.Close)
	if err := d.openLedger(); err != nil {
		return err
	}
	var listeners listeners
	if err := d.listen(&listeners); err != nil {
		return err
	}
	client.Avoid(listeners.admin.Addr())
	authority, err := openAuthority(c)
	if err != nil {
		return err
	}
	d.metrics = metrics.New(metrics.Options{
		Status:     func() api.Status { return d.Status(false, false) },
		CacheBytes: func() int64 { return d.proxy.Stats().CacheBytes },
	})
	if err := d.govern(client); err != nil {
		return err
	}
	d.proxy, err = proxy.New(proxy.Options{
		Provider: c.Hosts.NewProvider, Hosts: c.Hosts.Names(), Authority: authority, Governor: d.governor, Directory: d.directory, Upstream: client,
		DataDir: c.DataDir, CacheBytes: c.CacheBytes, Timeout: c.UpstreamTimeout, Logger: d.log, Files: d.files,
		Shadow: c.Shadow, FailOpen: c.FailOpen, NoResend: c.NoResend,
		Access: d.proxyAccess(), TLS: d.certificate.config(),
		Exposed: beyondLoopback(c.Listen), AllowHosts: c.AllowHosts, AllowNetworks: c.AllowNetworks,
	})
	if err != nil {
		return err
	}
	inForce := d.rules.Policy()
	d.note(event.DaemonStarted, &event.Notice{Message: "ratelord " + c.Version + " with " + inForce.Source, To: inForce.Hash})
	d.rules.Start(d.governor, time.Now())
	if d.fleet != nil {
		d.startFleet()
	}
	d.inBackground(d.rules.Run)
	d.inBackground(d.access.Run)
	d.inBackground(d.certificate.watch)
	if notifier != nil {
		d.inBackground(notifier.Run)
	}
	d.serve(&listeners)
	return nil
}

// inBackground runs work until the daemon is told to stop, and has it end before the parts that it uses are closed.
func (d *Daemon) inBackground(work func(context.Context)) {
	var working sync.WaitGroup
	working.Go(func() { work(d.running) })
	d.onClose(working.Wait)
}

func (d *Daemon) openLedger() (err error) {
	c := &d.config
	if err := prepareDataDir(c.DataDir); err != nil {
		return err
	}
	d.ledger, err = ledger.Open(ledger.Options{Dir: filepath.Join(c.DataDir, "ledger"), Sync: c.Sync,
		MaxAge: c.Retain, MaxBytes: c.RetainBytes, OnSeal: report.Summarize, Logger: d.log})
	if err != nil {
		return explainLedger(c.DataDir, err)
	}
	d.onClose(func() {
		if err := d.ledger.Close(); err != nil {
			d.log.Error("closing the ledger", "error", err)
		}
	})
	return nil
}

// govern starts the governor, with the fleet that it is part of and the directory that feeds it.
func (d *Daemon) govern(transport http.RoundTripper) error {
	c := &d.config
	key, err := identity.LoadKey(c.DataDir)
	if err != nil {
		return err
	}
	options := governor.Options{Ledger: d.ledger, Rules: d.rules.Rules(), Pools: provider.PoolsOf, Shadow: c.Shadow, FailOpen: c.FailOpen, Logger: d.log, OnRecord: d.metrics.Observe}
	options.MaxHeld = d.files.MaxHeld()
	options.OnHeldLimit = d.files.NoteShortage
	if c.Redis != "" {
		if key, err = d.joinFleet(key); err != nil {
			return err
		}
		options.Fleet = d.fleet
	}
	if d.governor, err = governor.New(options); err == nil {
		d.onClose(d.governor.Close)
	}
	if d.fleet != nil {
		d.onClose(d.fleet.Close) // before the governor, which has a last word to say
	}
	if err != nil {
		return err
	}
	d.directory, err = identity.Open(identity.Options{DataDir: c.DataDir, Governor: d.governor, Transport: transport,
		Provider: c.Hosts.NewProvider, Hosts: c.Hosts.Names(), OwnCalls: !c.NoOwnCalls, Key: key, Logger: d.log})
	if err == nil {
		d.onClose(d.directory.Close)
	}
	return err
}

type listeners struct{ proxy, admin, adminSocket, proxySocket net.Listener }

// listen opens the listeners, and puts the addresses that they got in the config.
func (d *Daemon) listen(l *listeners) (err error) {
	c := &d.config
	open := func(into *net.Listener, listen func() (net.Listener, error)) {
		if err == nil {
			if *into, err = listen(); err == nil {
				d.onClose(func() { (*into).Close() })
			}
		}
	}
	open(&l.proxy, func() (net.Listener, error) { return listenTCP("listen", c.Listen) })
	open(&l.admin, func() (net.Listener, error) { return listenTCP("admin", c.Admin) })
	open(&l.adminSocket, func() (net.Listener, error) { return listenSocket(adminclient.SocketPath(c.DataDir)) })
	open(&l.proxySocket, func() (net.Listener, error) { return listenSocket(filepath.Join(c.DataDir, "github.sock")) })
	if err == nil {
		c.Listen, c.Admin = l.proxy.Addr().String(), l.admin.Addr().String()
	}
	return err
}

func (d *Daemon) serve(l *listeners) {
	run := func(serve func(net.Listener) error, listener net.Listener) {
		go func() {
			if err := serve(listener); err != nil && !errors.Is(err, http.ErrServerClosed) {
				d.stop(fmt.Errorf("serving on %s: %w", listener.Addr(), err))
			}
		}()
	}
	serveAdmin := func(handler http.Handler, listener net.Listener, use openfiles.Use) {
		run(d.newAdminServer(handler).Serve, d.files.Listener(listener, use))
	}
	routes := admin.Options{
		Backend: d, Ledger: d.ledger, Metrics: d.metrics, Access: d.access, Routes: d.serverRoutes(), OnAction: d.noteAction,
	}
	serveAdmin(admin.Socket(routes), l.adminSocket, openfiles.AdminSocket)
	serveAdmin(admin.Listener(routes, l.admin.Addr(), d.config.RequireAccess), d.certificate.listener(l.admin),
		openfiles.AdminPort)
	run(d.proxy.Serve, l.proxy)
	run(d.proxy.ServeSocket, l.proxySocket)
	d.onClose(func() {
		d.governor.Release()
		ctx, cancel := context.WithTimeout(context.Background(), drainTime)
		defer cancel()
		if d.proxy.Shutdown(ctx) != nil {
			d.log.Warn("cut off what had not finished", "after", drainTime)
		}
	})
	go watchDataDir(d.running, d.config.DataDir, d.stop, l.adminSocket, l.proxySocket)
}

// newAdminServer returns a server that closes with the daemon.
func (d *Daemon) newAdminServer(routes http.Handler) *http.Server {
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			d.files.Shed(w, r)
			routes.ServeHTTP(w, r)
		}),
		ConnState:         d.files.ConnState,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(d.log.Handler(), slog.LevelDebug),
	}
	d.onClose(func() {
		ctx, cancel := context.WithTimeout(context.Background(), adminDrainTime)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			server.Close()
		}
	})
	return server
}

// note records an event about the daemon. The ledger reports its own failures.
func (d *Daemon) note(types event.Type, notice *event.Notice) {
	_ = d.governor.Note(&event.Record{Types: types, Notice: notice})
}
