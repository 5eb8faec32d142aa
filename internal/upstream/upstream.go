// Package upstream makes the daemon's outbound connections. It never reads HTTPS_PROXY, which may name the daemon.
package upstream

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/util/openfiles"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	dialTimeout      = 10 * time.Second
	handshakeTimeout = 10 * time.Second
	maxHeaderBytes   = 1 << 20
)

// Options may all be empty. The first three are the flags of the same names.
type Options struct {
	// ConnectTo is a host:port that takes every connection. Certificates are still checked against the original name.
	ConnectTo string
	// CAFile holds PEM roots to trust beside the system's.
	CAFile string
	// Proxy is the http:// or https:// URL of a parent proxy.
	Proxy string
	// Files makes dials wait while descriptors are short.
	Files *openfiles.Budget
	// Pipe, if set, makes every connection in the network's place. A fake clock stands still while a socket is open.
	Pipe func(context.Context) (net.Conn, error)
}

// A Client dials out, and keeps connections for later requests. It neither adds Accept-Encoding nor inflates answers.
type Client struct {
	connectTo string
	pipe      func(context.Context) (net.Conn, error)
	parent    *url.URL
	roots     *x509.CertPool
	sessions  tls.ClientSessionCache
	pool      pool
	files     *openfiles.Budget
	// raceAfter is how long a read waits on a long-idle connection before a new one is tried beside it.
	raceAfter time.Duration

	mu        sync.Mutex
	listeners []netip.AddrPort
}

// New checks the options and connects to nothing.
func New(o Options) (*Client, error) {
	c := &Client{
		connectTo: o.ConnectTo,
		pipe:      o.Pipe,
		sessions:  tls.NewLRUClientSessionCache(0),
		files:     o.Files,
		raceAfter: 3 * time.Second,
	}
	c.files.OnShortage(c.pool.sweep)
	if o.ConnectTo != "" {
		host, port, err := net.SplitHostPort(o.ConnectTo)
		if err != nil || host == "" || !ValidPort(port) {
			return nil, fmt.Errorf("--connect-to %q is not HOST:PORT, such as 127.0.0.1:8443", o.ConnectTo)
		}
	}
	var err error
	if c.parent, err = parseParent(o.Proxy); err != nil {
		return nil, err
	}
	if c.roots, err = loadRoots(o.CAFile); err != nil {
		return nil, err
	}
	return c, nil
}

// ValidPort reports whether port is a TCP port in its one decimal spelling.
func ValidPort(port string) bool {
	n, err := strconv.ParseUint(port, 10, 16)
	return err == nil && n > 0 && port[0] != '0'
}

func loadRoots(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	pem, err := os.ReadFile(file)
	if err != nil {
		return nil, fmt.Errorf("--upstream-ca: %w", err)
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM([]byte(text.Decode(pem))) {
		return nil, fmt.Errorf("--upstream-ca %s holds no PEM certificate; "+
			"convert a DER file with `openssl x509 -inform der`", file)
	}
	return roots, nil
}

// RoundTrip is Send for the daemon's own calls to a governed host. Only a GET or HEAD may be repeated.
func (c *Client) RoundTrip(r *http.Request) (*http.Response, error) {
	res, sent, err := c.Send(r.Context(), r, Terms{Repeat: r.Method == http.MethodGet || r.Method == http.MethodHead})
	if err == nil && sent.Suspended {
		delete(res.Header, "Date") // or the provider's clock would seem to have been set back
	}
	return res, err
}

// Close drops idle connections.
func (c *Client) Close() { c.pool.sweep(0) }

// Advice says what an operator can do about an error from Dial or Send.
func Advice(err error) string {
	var untrusted *tls.CertificateVerificationError
	var unresolved *net.DNSError
	const useParent = "behind a company proxy, start ratelord with --upstream-proxy URL."
	switch {
	case errors.Is(err, ErrLoop):
		return "Check that neither the URL, --upstream-proxy nor --connect-to names ratelord's own address."
	case errors.As(err, &untrusted):
		return "If a private CA signs its certificate, start ratelord with --upstream-ca FILE."
	case errors.Is(err, errParent):
		return "Check the address and credentials in --upstream-proxy."
	case errors.As(err, &unresolved):
		return "Check the name and this machine's DNS; " + useParent
	}
	return "Check this machine's network; " + useParent
}
