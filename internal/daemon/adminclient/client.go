// Package adminclient calls a daemon's admin routes, given its data directory.
package adminclient

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"

	"github.com/ratelord/ratelord/internal/schema/api"
)

// ErrNoDaemon means that nothing listens on the data directory's socket.
var ErrNoDaemon = errors.New("no daemon is running")

// SocketPath is where the daemon of a data directory serves the admin routes.
func SocketPath(dataDir string) string { return filepath.Join(dataDir, "ratelord.sock") }

// A Client calls the admin routes over the Unix socket.
type Client struct{ http http.Client }

// New returns a client for the daemon of a data directory.
func New(dataDir string) *Client {
	dial := func(context.Context, string, string) (net.Conn, error) {
		conn, err := net.Dial("unix", SocketPath(dataDir))
		if err != nil {
			const fix = "start one with `ratelord serve`, or pass its --data-dir"
			return nil, fmt.Errorf("%w on %s: %s", ErrNoDaemon, dataDir, fix)
		}
		return conn, nil
	}
	transport := &http.Transport{DialContext: dial, DisableKeepAlives: true, DisableCompression: true}
	return &Client{http.Client{Transport: transport}}
}

// Open sends in as JSON, unless it is nil, and returns the body of a successful answer.
func (c *Client) Open(ctx context.Context, method, route string, in any) (io.ReadCloser, error) {
	var body bytes.Buffer
	if in != nil {
		if err := json.NewEncoder(&body).Encode(in); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, method, "http://localhost"+route, &body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	res, err := c.http.Do(req)
	if errors.Is(err, ErrNoDaemon) {
		return nil, errors.Unwrap(err) // the made-up URL would only confuse
	} else if err != nil {
		return nil, err
	}
	if res.StatusCode/100 == 2 {
		return res.Body, nil
	}
	defer res.Body.Close()
	refusal := &api.Error{Code: res.StatusCode}
	if json.NewDecoder(res.Body).Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = fmt.Sprintf("the daemon answered %s %s with %s", method, route, res.Status)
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
