// Package daemon wires the parts of ratelord together, and answers the admin routes from them.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/access"
	"github.com/ratelord/ratelord/internal/daemon/fleet"
	"github.com/ratelord/ratelord/internal/daemon/governor"
	"github.com/ratelord/ratelord/internal/daemon/handover"
	"github.com/ratelord/ratelord/internal/daemon/hosts"
	"github.com/ratelord/ratelord/internal/daemon/metrics"
	"github.com/ratelord/ratelord/internal/daemon/notify"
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
	hosts       *hosts.Keeper
	rules       *rules.Keeper
	access      *access.Keeper
	certificate *certificate // nil without TLS

	// switchboard leads the proxy and the directory to the governor, and after a restart to the successor's.
	switchboard *governor.Switch

	listeners    listeners
	ports        *agentPorts
	adminServers []*adminServer

	// running ends when the daemon is told to stop, hands over, or a listener fails.
	running context.Context
	stop    context.CancelCauseFunc
	// closers run last to first. releasers are those of them that a successor must wait for.
	closers, releasers []func()

	succession
}

// Start returns once the daemon is serving. Wait is then due.
func Start(config Config) (*Daemon, error) {
	suspend.Watch()
	var err error
	if config.path, err = handover.Program(); err != nil {
		config.Logger.Warn("`ratelord restart` will not find this program", "error", err)
	}
	predecessor, err := handover.Inherit()
	if err != nil {
		return nil, err
	}
	if predecessor != nil {
		return succeed(config, predecessor)
	}
	d, err := startWith(config, nil)
	if err == nil {
		d.tellSystemd(os.Getpid())
	}
	return d, err
}

// startWith takes a predecessor's sockets, or nil.
func startWith(config Config, inherited handover.Sockets) (*Daemon, error) {
	d := &Daemon{config: config, log: config.Logger}
	d.given = config
	d.inherited = inherited
	d.running, d.stop = context.WithCancelCause(context.Background())
	if err := d.start(); err != nil {
		d.close()
		return nil, err
	}
	return d, nil
}

// Wait blocks until the daemon is stopped or ctx ends. It then drains, and closes everything. After a restart it
// returns when the clients that this process has have left.
func (d *Daemon) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		d.Stop()
	case <-d.running.Done():
	}
	d.restarting.Lock() // for good
	if d.handedOver.Load() {
		return d.waitRetired(ctx)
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

// onRelease is onClose for a part that writes to the data directory, or speaks for this node.
func (d *Daemon) onRelease(closer func()) {
	once := sync.OnceFunc(closer)
	d.releasers = append(d.releasers, once)
	d.onClose(once)
}

// readSettings writes nothing. The notifier is nil without --notify.
func (d *Daemon) readSettings() (notifier *notify.Notifier, err error) {
	c := &d.config
	if notifier, err = d.newNotifier(); err != nil {
		return nil, err
	}
	d.rules, err = rules.Open(rules.Options{DataDir: c.DataDir, File: c.Policies, BuiltIn: c.DefaultPolicies,
		Logger: d.log})
	if err != nil {
		return nil, err
	}
	if d.hosts, err = hosts.Open(c.DataDir, c.caDir(), c.Hosts); err != nil {
		return nil, err
	}
	return notifier, d.openAccess()
}

func (d *Daemon) start() error {
	c := &d.config
	notifier, err := d.readSettings()
	if err != nil {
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
	if err := d.listen(); err != nil {
		return err
	}
	client.Avoid(d.listeners.admin.Addr())
	authority, err := d.openAuthority()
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
	governed := d.hosts.Hosts()
	d.proxy, err = proxy.New(proxy.Options{
		Provider: governed.NewProvider, Hosts: governed.Names(), Authority: authority, Governor: d.switchboard,
		Directory: d.directory, Upstream: client,
		DataDir: c.DataDir, CacheBytes: c.CacheBytes, Timeout: c.UpstreamTimeout, Logger: d.log, Files: d.files,
		Shadow: c.Shadow, FailOpen: c.FailOpen, NoResend: c.NoResend,
		Access: d.proxyAccess(), TLS: d.certificate.config(),
		Exposed: beyondLoopback(c.Listen), AllowHosts: c.AllowHosts, AllowNetworks: c.AllowNetworks,
	})
	if err == nil {
		err = d.proxy.SetHosts(governed, authority) // which also says since when each is governed
	}
	if err != nil {
		return err
	}
	inForce := d.rules.Policy()
	d.note(event.DaemonStarted,
		&event.Notice{Message: "ratelord " + c.Version + " with " + inForce.Source, To: inForce.Hash})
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
	d.listeners.keepFiles(false)
	d.serve()
	return nil
}

// inBackground runs work until the daemon is told to stop, and has it end before the parts that it uses are closed.
func (d *Daemon) inBackground(work func(context.Context)) {
	var working sync.WaitGroup
	working.Go(func() { work(d.running) })
	d.onRelease(working.Wait)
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
	d.onRelease(func() {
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
	options := governor.Options{Ledger: d.ledger, Rules: d.rules.Rules(), Pools: provider.PoolsOf, Shadow: c.Shadow,
		FailOpen: c.FailOpen, Logger: d.log, OnRecord: d.metrics.Observe}
	options.Succeeds = d.inherited != nil
	options.MaxHeld = d.files.MaxHeld()
	options.OnHeldLimit = d.files.NoteShortage
	if c.Redis != "" {
		if key, err = d.joinFleet(key); err != nil {
			return err
		}
		options.Fleet = d.fleet
	}
	if d.governor, err = governor.New(options); err == nil {
		d.onRelease(d.governor.Close)
		d.switchboard = governor.NewSwitch(d.governor)
	}
	if d.fleet != nil {
		d.onRelease(d.fleet.Close) // before the governor, which has a last word to say
	}
	if err != nil {
		return err
	}
	d.directory, err = identity.Open(identity.Options{DataDir: c.DataDir, Governor: d.switchboard, Transport: transport,
		Provider: d.hosts.Hosts().NewProvider, Hosts: d.hosts.Hosts().Names(), OwnCalls: !c.NoOwnCalls, Key: key,
		Logger: d.log})
	if err == nil {
		d.onClose(d.directory.Close)
	}
	return err
}

// note records an event about the daemon. The ledger reports its own failures.
func (d *Daemon) note(types event.Type, notice *event.Notice) {
	_ = d.governor.Note(&event.Record{Types: types, Notice: notice})
}
