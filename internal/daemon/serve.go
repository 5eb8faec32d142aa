package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/util/openfiles"
)

const (
	// DefaultDrainTime is below Kubernetes' default grace of 30 s.
	DefaultDrainTime = 25 * time.Second
	adminDrainTime   = 2 * time.Second
	// adminFinishTime outlasts the longest that a declared intent waits for its verdict.
	adminFinishTime = 4 * time.Second
	// A node of a fleet refuses what it still holds refusalTime before the end of its drain. Until then it closes
	// connections once all have been idle for drainQuiet.
	refusalTime = 2 * time.Second
	drainQuiet  = time.Second
)

func (d *Daemon) serve() {
	l := &d.listeners
	routes := admin.Options{
		Backend: d, Ledger: d.ledger, Metrics: d.metrics, Access: d.access, Routes: d.serverRoutes(),
		OnAction: d.noteAction,
	}
	onSocket := admin.Socket(routes)
	onPort := admin.Listener(routes, l.admin.Addr(), d.config.RequireAccess)
	d.restarting.Lock() // a restart needs all of this
	defer d.restarting.Unlock()
	d.serveAdmin(onSocket, d.files.Listener(l.adminSocket, openfiles.AdminSocket))
	d.serveAdmin(onPort, d.files.Listener(d.certificate.listener(l.admin), openfiles.AdminPort))
	go d.accept(d.proxy.Serve, l.proxy)
	go d.accept(d.proxy.ServeSocket, l.proxySocket)
	sockets := []net.Listener{l.adminSocket, l.proxySocket}
	if l.forward != nil {
		sockets = append(sockets, l.forward)
		d.servePredecessors(l.forward)
	}
	d.onClose(d.drain)
	go watchDataDir(d.running, d.config.DataDir, d.stop, sockets...)
}

// accept stops the daemon if a listener fails.
func (d *Daemon) accept(serve func(net.Listener) error, l net.Listener) {
	if err := serve(l); err != nil && !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
		d.stop(fmt.Errorf("serving on %s: %w", l.Addr(), err))
	}
}

func (d *Daemon) servePredecessors(l net.Listener) {
	var serving sync.WaitGroup
	serving.Go(func() { d.switchboard.Serve(l) })
	d.onClose(func() {
		l.Close()
		serving.Wait()
	})
	d.inBackground(d.outlivePredecessors)
}

// drain lets the proxy's clients finish. The health check has been failing since the daemon was told to stop.
func (d *Daemon) drain() {
	limit := cmp.Or(d.config.DrainTime, DefaultDrainTime)
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	if !d.handedOver.Load() && d.fleet != nil && len(d.fleet.Others()) > 0 {
		// A held call cannot move to another node, since its connection ends here. So it stays held for as long as it
		// can.
		holding, cancel := context.WithTimeout(ctx, limit-refusalTime)
		defer cancel()
		sleep(holding, d.config.DrainDelay) // until the load balancer has noticed
		d.listeners.closeProxy()
		d.ports.closeAll()
		d.proxy.Retire(holding, drainQuiet, false)
	}
	d.governor.Release()
	if d.proxy.Shutdown(ctx) != nil {
		d.log.Warn("cut off what had not finished", "after", limit)
	}
}

// An adminServer knows which of its connections have a request coming or under way.
type adminServer struct {
	*http.Server
	listener  net.Listener
	accepting sync.WaitGroup
	busy      sync.Map // net.Conn to nothing
}

// serveAdmin serves until the daemon closes.
func (d *Daemon) serveAdmin(routes http.Handler, l net.Listener) {
	s := &adminServer{}
	s.Server = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			d.files.Shed(w, r)
			routes.ServeHTTP(w, r)
		}),
		ConnState: func(conn net.Conn, state http.ConnState) {
			d.files.ConnState(conn, state)
			if state == http.StateNew || state == http.StateActive {
				s.busy.Store(conn, nil)
			} else {
				s.busy.Delete(conn)
			}
		},
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    64 << 10,
		ErrorLog:          slog.NewLogLogger(d.log.Handler(), slog.LevelDebug),
	}
	s.accepting.Go(func() { d.accept(s.Serve, l) })
	s.listener = l
	d.adminServers = append(d.adminServers, s)
	d.onClose(func() {
		ctx, cancel := context.WithTimeout(context.Background(), adminDrainTime)
		defer cancel()
		if s.Shutdown(ctx) != nil {
			s.Close()
		}
	})
}

// finish answers those who have connected, and closes the server. Shutdown would drop a request that is not yet read.
func (s *adminServer) finish() {
	const poll = 2 * time.Millisecond
	s.listener.Close()
	s.accepting.Wait()
	for end := time.Now().Add(adminFinishTime); !s.idle() && time.Now().Before(end); {
		time.Sleep(poll)
	}
	s.Close()
}

func (s *adminServer) idle() bool {
	for range s.busy.Range {
		return false
	}
	return true
}
