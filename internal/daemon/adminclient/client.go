// Package adminclient calls a daemon's admin routes, given its data directory or its URL.
package adminclient

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/ratelord/ratelord/internal/schema/api"
)

// ErrNoDaemon means that nothing listens on the data directory's socket.
var ErrNoDaemon = errors.New("no daemon is running")

// SocketPath is where the daemon of a data directory serves the admin routes.
func SocketPath(dataDir string) string { return filepath.Join(dataDir, "ratelord.sock") }

// A Client calls the admin routes over the Unix socket, or over the admin port of a server.
type Client struct {
	// DataDir is a local daemon's, and Server the URL of any other.
	DataDir string
	Server  *url.URL
	// Roots are those that a server's certificate is checked by; nil for the system's.
	Roots *x509.CertPool
	// Secret is sent with every call, if it is set.
	Secret string

	http http.Client
}

// String says where the daemon is.
func (c *Client) String() string {
	if c.Server != nil {
		return c.Server.String()
	}
	return c.DataDir
}

// New returns a client for the daemon of a data directory.
func New(dataDir string) *Client {
	dial := func(context.Context, string, string) (net.Conn, error) {
		conn, err := net.Dial("unix", SocketPath(dataDir))
		if errors.Is(err, fs.ErrPermission) {
			return nil, fmt.Errorf("%w; run as the daemon's user and outside any sandbox, or use "+
				"its port with --server", err)
		}
		if err != nil {
			const fix = "start one with `ratelord serve`, or pass its --data-dir"
			return nil, fmt.Errorf("%w on %s: %s", ErrNoDaemon, dataDir, fix)
		}
		return conn, nil
	}
	transport := &http.Transport{DialContext: dial, DisableKeepAlives: true, DisableCompression: true}
	return &Client{DataDir: dataDir, http: http.Client{Transport: transport}}
}

// Open sends in as JSON, unless it is nil, and returns the body of a successful answer.
func (c *Client) Open(ctx context.Context, method, route string, in any) (io.ReadCloser, error) {
	var body bytes.Buffer
	if in != nil {
		if err := json.NewEncoder(&body).Encode(in); err != nil {
			return nil, err
		}
	}
	if c.InTheClear() && method == http.MethodPost && strings.HasPrefix(route, "/identities") {
		return nil, fmt.Errorf("this would send a token to %s unencrypted; use https://, or do it on the server", c)
	}
	base := "http://localhost"
	if c.Server != nil {
		base = c.Server.String()
	}
	req, err := http.NewRequestWithContext(ctx, method, base+route, &body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if c.Secret != "" {
		req.Header.Set("Authorization", "Bearer "+c.Secret)
	}
	res, err := c.http.Do(req)
	if err != nil {
		return nil, c.explain(err)
	}
	if res.StatusCode/100 == 2 {
		return res.Body, nil
	}
	defer res.Body.Close()
	refusal := &api.Error{Code: res.StatusCode}
	if json.NewDecoder(res.Body).Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("the daemon answered %s %s with %s", method, route, res.Status)
		if res.StatusCode == http.StatusBadRequest && c.Server != nil && c.Server.Scheme == "http" {
			refusal = api.Errorf(http.StatusUpgradeRequired, "%s; if it speaks TLS, use https://", refusal.Message)
		}
	}
	return nil, refusal
}

// Call is Open with the answer decoded into out, unless that is nil.
func (c *Client) Call(ctx context.Context, method, route string, in, out any) error {
	body, err := c.Open(ctx, method, route, in)
	if err != nil {
		return err
	}
	defer body.Close()
	if out == nil {
		return nil
	}
	return json.NewDecoder(body).Decode(out)
}
