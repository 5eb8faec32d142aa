package adminclient

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/util/text"
)

// The variables by which a command finds a daemon on another machine.
const (
	ServerVar   = "RATELORD_SERVER"
	SecretVar   = "RATELORD_SECRET"
	ServerCAVar = "RATELORD_SERVER_CA"
)

const connectTimeout = 10 * time.Second

// NewRemote returns a client for the admin port at a URL. rootsFile, if any, adds to the system's roots.
func NewRemote(server, rootsFile string) (*Client, error) {
	u, err := url.Parse(strings.TrimSpace(server))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil {
		// The text is not repeated, since it may hold a secret.
		return nil, fmt.Errorf("--server or %s must be the URL of a daemon's admin port, such as "+
			"https://ratelord.example.com:7468; the secret goes in %s", ServerVar, SecretVar)
	}
	c := &Client{Server: &url.URL{Scheme: u.Scheme, Host: u.Host, Path: strings.TrimRight(u.Path, "/")}}
	if c.Roots, err = loadRoots(rootsFile); err != nil {
		return nil, fmt.Errorf("%s: %w", ServerCAVar, err)
	}
	// HTTPS_PROXY is not read, as it may name this very daemon.
	c.http.Transport = &http.Transport{
		DialContext:         (&net.Dialer{Timeout: connectTimeout}).DialContext,
		TLSClientConfig:     &tls.Config{RootCAs: c.Roots},
		TLSHandshakeTimeout: connectTimeout,
		DisableKeepAlives:   true,
		DisableCompression:  true,
	}
	c.http.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return c, nil
}

// loadRoots returns nil, which stands for the system's roots, if there is no file.
func loadRoots(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM(text.PlainLines(data)) {
		return nil, fmt.Errorf("%s holds no certificate in PEM", file)
	}
	return roots, nil
}

// InTheClear reports whether the network could read and change what is exchanged with the daemon.
func (c *Client) InTheClear() bool {
	return c.Server != nil && c.Server.Scheme == "http" && !IsLoopback(c.Server.Hostname())
}

// IsLoopback reports whether a host can only mean this machine.
func IsLoopback(host string) bool {
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.IsLoopback()
	}
	return strings.EqualFold(host, "localhost")
}

// explain words a failure to get any answer.
func (c *Client) explain(err error) error {
	cause := errors.Unwrap(err) // without the method and the route
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case errors.Is(err, ErrNoDaemon):
		return cause
	case c.Server == nil:
		return err
	case untrusted:
		return fmt.Errorf("%s: %w; if a private CA issued it, name that CA's file in %s", c, cause, ServerCAVar)
	case errors.Is(err, http.ErrSchemeMismatch):
		return fmt.Errorf("%s does not speak TLS: use http://, or start it with --tls-cert and --tls-key", c)
	}
	return fmt.Errorf("cannot reach the daemon: %w", err)
}
