package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"syscall"

	"github.com/ratelord/ratelord/internal/util/openfiles"
	"github.com/ratelord/ratelord/internal/util/socket"
	"github.com/ratelord/ratelord/internal/util/suspend"
)

// ErrLoop is the refusal to connect to one of the daemon's own listeners.
var ErrLoop = errors.New("that address is ratelord itself")

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// A Permit judges an address after the name has been resolved and before anything is sent to it.
type Permit func(netip.Addr) error

// Avoid names a listener of the daemon's, which is not dialled until undo is called.
func (c *Client) Avoid(listener net.Addr) (undo func()) {
	tcp, ok := listener.(*net.TCPAddr)
	if !ok {
		return func() {}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.listeners = append(c.listeners, tcp.AddrPort())
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if i := slices.Index(c.listeners, tcp.AddrPort()); i >= 0 {
			c.listeners = slices.Concat(c.listeners[:i], c.listeners[i+1:]) // a dial may be reading the old slice
		}
	}
}

// Dial connects to host:port. The permit may be nil. It is not asked about ConnectTo or a parent proxy,
// which are the operator's choice.
func (c *Client) Dial(ctx context.Context, address string, permit Permit) (net.Conn, error) {
	return suspend.Retry(func() (net.Conn, error) { return c.dial(ctx, address, permit) })
}

func (c *Client) dial(ctx context.Context, address string, permit Permit) (net.Conn, error) {
	if c.pipe != nil {
		return c.pipe(ctx)
	}
	if c.connectTo != "" {
		address = c.connectTo
		permit = nil
	}
	if c.parent != nil {
		return c.dialThroughParent(ctx, address)
	}
	return c.dialDirect(ctx, address, permit)
}

// connect makes a connection that is ready for a request to a URL.
func (c *Client) connect(ctx context.Context, to *url.URL, permit Permit) (*conn, error) {
	port, known := defaultPorts[to.Scheme]
	if !known {
		return nil, fmt.Errorf("the scheme %.20q is neither http nor https", to.Scheme)
	}
	if to.Scheme == "http" && c.parent != nil && c.connectTo == "" {
		// Parent proxies seldom allow CONNECT to port 80, so plain HTTP is handed over as it is.
		stream, err := c.dialParent(ctx)
		if err != nil {
			return nil, err
		}
		toParent := newConn(suspend.Conn(stream))
		toParent.parentHeader = c.parentHeader()
		return toParent, nil
	}
	plain, err := c.dial(ctx, net.JoinHostPort(to.Hostname(), cmp.Or(to.Port(), port)), permit)
	if err != nil {
		return nil, err
	}
	if to.Scheme == "http" {
		return newConn(suspend.Conn(plain)), nil
	}
	secure, err := c.handshake(ctx, plain, to.Hostname())
	if err != nil {
		return nil, err
	}
	return newConn(secure), nil
}

// handshake closes the connection if it fails.
func (c *Client) handshake(ctx context.Context, plain net.Conn, name string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	config := &tls.Config{RootCAs: c.roots, ServerName: name, ClientSessionCache: c.sessions}
	secure := tls.Client(suspend.Conn(socket.Direct(plain)), config)
	if err := secure.HandshakeContext(ctx); err != nil {
		plain.Close()
		return nil, fmt.Errorf("TLS handshake: %w", err)
	}
	return secure, nil
}

// errReserved is the failure of a dial whose socket got a descriptor that is kept for other uses.
var errReserved = errors.New("the descriptor is reserved")

// dialDirect waits for a descriptor, and does so again if another dial took it first.
func (c *Client) dialDirect(ctx context.Context, address string, permit Permit) (net.Conn, error) {
	dialer := net.Dialer{Timeout: dialTimeout, Control: func(_, resolved string, raw syscall.RawConn) error {
		if !c.files.Allows(openfiles.Outbound, raw) {
			return errReserved
		}
		return c.checkAddress(resolved, permit)
	}}
	for {
		if err := c.files.Wait(ctx, openfiles.Outbound); err != nil {
			return nil, err
		}
		conn, err := dialer.DialContext(ctx, "tcp", address)
		lostRace := errors.Is(err, errReserved) || c.files != nil && errors.Is(err, syscall.EMFILE)
		if !lostRace {
			return conn, err
		}
	}
}

func (c *Client) checkAddress(resolved string, permit Permit) error {
	target, err := netip.ParseAddrPort(resolved)
	switch {
	case err != nil:
		return err
	case c.listensOn(target):
		return ErrLoop
	case permit != nil:
		return permit(target.Addr())
	}
	return nil
}

func (c *Client) listensOn(target netip.AddrPort) bool {
	c.mu.Lock()
	listeners := c.listeners
	c.mu.Unlock()
	addr := Plain(target.Addr())
	return slices.ContainsFunc(listeners, func(l netip.AddrPort) bool {
		own := Plain(l.Addr())
		if l.Port() != target.Port() {
			return false
		}
		return addr == own || addr.IsUnspecified() || own.IsUnspecified() && IsLocal(addr)
	})
}

// Plain strips what lets one address be spelt two ways: an IPv6 zone, and IPv4 mapped into IPv6.
func Plain(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

// IsLocal reports whether a plain address leads to this machine.
func IsLocal(addr netip.Addr) bool {
	if addr.IsLoopback() || addr.IsUnspecified() {
		return true
	}
	// Listing fails where netlink is forbidden; the other checks on an address still hold there.
	assigned, _ := net.InterfaceAddrs()
	return slices.ContainsFunc(assigned, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(addr.AsSlice())
	})
}
