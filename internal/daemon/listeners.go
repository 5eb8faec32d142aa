package daemon

import (
	"errors"
	"net"
	"path/filepath"

	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/daemon/handover"
)

// The names under which sockets are handed over. Other releases use them too. That of a port ends with its address as
// it was asked for, so that a successor which is asked for another opens that.
const (
	proxyName       = "proxy "
	adminName       = "admin "
	agentPortName   = "port "
	adminSocketName = "admin-socket"
	proxySocketName = "proxy-socket"
	forwardName     = "forward-socket"
)

func forwardPath(dataDir string) string { return filepath.Join(dataDir, "handover.sock") }

type listeners struct {
	proxy, admin, adminSocket, proxySocket net.Listener
	// forward takes the calls of the processes that have handed over. It is nil unless there has been one.
	forward net.Listener
}

// listen opens the listeners that are not inherited, and puts the addresses that they got in the config.
func (d *Daemon) listen() (err error) {
	c, l := &d.config, &d.listeners
	d.onClose(l.close)
	port := func(into *net.Listener, name, flag, address string) {
		if err == nil {
			*into, err = d.inherited.Listen(name + address)
		}
		if err == nil && *into == nil {
			*into, err = listenTCP(flag, address)
		}
	}
	socket := func(into *net.Listener, name, path string) {
		if err == nil {
			*into, err = inheritSocket(d.inherited, name, path)
		}
	}
	port(&l.proxy, proxyName, "listen", c.Listen)
	port(&l.admin, adminName, "admin", c.Admin)
	socket(&l.adminSocket, adminSocketName, adminclient.SocketPath(c.DataDir))
	socket(&l.proxySocket, proxySocketName, filepath.Join(c.DataDir, "github.sock"))
	if d.inherited != nil {
		socket(&l.forward, forwardName, forwardPath(c.DataDir))
	}
	if err == nil {
		c.Listen, c.Admin = l.proxy.Addr().String(), l.admin.Addr().String()
	}
	return err
}

// copy returns the sockets for a successor, even after an error.
func (l *listeners) copy(given *Config) (handover.Sockets, error) {
	sockets := handover.Sockets{}
	forward := l.forward
	if forward == nil {
		made, err := listenSocket(forwardPath(given.DataDir))
		if err != nil {
			return sockets, err
		}
		made.keepFile(true)
		defer made.Close()
		forward = made
	}
	return sockets, errors.Join(
		sockets.Add(proxyName+given.Listen, l.proxy),
		sockets.Add(adminName+given.Admin, l.admin),
		sockets.Add(adminSocketName, l.adminSocket),
		sockets.Add(proxySocketName, l.proxySocket),
		sockets.Add(forwardName, forward),
	)
}

// keepFiles says whether the Unix sockets' files are to stay when they are closed, as they must while another process
// has them too.
func (l *listeners) keepFiles(keep bool) {
	for _, listener := range []net.Listener{l.adminSocket, l.proxySocket, l.forward} {
		if socket, ok := listener.(*socketListener); ok {
			socket.keepFile(keep)
		}
	}
}

func (l *listeners) closeProxy() { closeAll(l.proxy, l.proxySocket) }

func (l *listeners) close() { closeAll(l.proxy, l.admin, l.adminSocket, l.proxySocket, l.forward) }

func closeAll(listeners ...net.Listener) {
	for _, l := range listeners {
		if l != nil {
			l.Close()
		}
	}
}
