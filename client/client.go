// Package client lets a Go program ask a ratelord daemon for quota before it spends any.
//
// [Client.Guard] declares the work, waits as long as the daemon says, runs the work if it was
// approved, and gives back what was not used. A program that only sends its requests through the
// proxy does not need this package.
package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"time"
)

const (
	defaultTimeout = 5 * time.Second
	maxAnswer      = 32 << 20
)

// ErrUnavailable means that the daemon could not be reached, did not answer in time, or failed.
var ErrUnavailable = errors.New("the ratelord daemon is unavailable")

// Options configure a Client. With none set, the daemon is found at $RATELORD_ADMIN, or else on the
// socket in $RATELORD_DATA_DIR or the default data directory.
type Options struct {
	// Admin is the daemon's admin listener, as host:port or a URL.
	Admin string
	// Token is the admin token. The default is $RATELORD_ADMIN_TOKEN.
	Token string
	// DataDir is the directory of the daemon's socket. Admin outranks it.
	DataDir string
	// Timeout bounds each call to the daemon, but not a wait that it imposes. The default is 5 s.
	Timeout time.Duration
	// FailOpen lets work run, with a warning, when the daemon is unavailable.
	FailOpen bool
	// Logger takes those warnings. The default is slog's.
	Logger *slog.Logger
}

// A Client talks to one daemon, never through a proxy. It is safe for concurrent use, and holds no
// connection between calls.
type Client struct {
	daemon   endpoint
	timeout  time.Duration
	failOpen bool
	log      *slog.Logger
}

// New checks the options. It does not contact the daemon.
func New(o Options) (*Client, error) {
	if o.Timeout < 0 {
		return nil, fmt.Errorf("ratelord: the timeout %v is negative: leave it 0 for %v", o.Timeout, defaultTimeout)
	}
	daemon, err := locate(o)
	if err != nil {
		return nil, fmt.Errorf("ratelord: %w", err)
	}
	return &Client{daemon, cmp.Or(o.Timeout, defaultTimeout), o.FailOpen, cmp.Or(o.Logger, slog.Default())}, nil
}

// Health is the daemon's view of itself and its pools.
type Health struct {
	// Status is "ok", "warning" or "degraded". Work that can wait should not start while it is degraded.
	Status string `json:"status"`
	// Problems says why Status is not ok.
	Problems []string `json:"problems"`
}

// Health asks how the daemon is. FailOpen has no effect on it.
func (c *Client) Health(ctx context.Context) (Health, error) {
	var h Health
	if err := c.call(ctx, http.MethodGet, "/status", nil, &h); err != nil {
		return Health{}, err
	}
	if h.Status == "" {
		return Health{}, c.unavailable(errors.New("its answer holds no status"))
	}
	return h, nil
}

// A RequestError is the daemon's 4xx answer to a mistake of the caller's, such as a missing field, an
// unknown identity or a wrong token. It never fails open.
type RequestError struct {
	StatusCode int
	Message    string
}

func (e *RequestError) Error() string { return "ratelord: " + e.Message }

// call sends in and decodes the answer into out. Either may be nil.
func (c *Client) call(ctx context.Context, method, route string, in, out any) error {
	var body bytes.Buffer
	if in != nil {
		if err := json.NewEncoder(&body).Encode(in); err != nil {
			return fmt.Errorf("ratelord: costs must be finite numbers: %w", err)
		}
	}
	limited, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	status, answer, err := c.exchange(limited, method, route, &body)
	switch {
	case err != nil && ctx.Err() != nil:
		return context.Cause(ctx) // the caller gave up, which is no reason to fail open
	case err != nil && limited.Err() != nil:
		return c.unavailable(fmt.Errorf("no answer within %v", c.timeout))
	case err != nil:
		return c.unavailable(err)
	case status/100 == 4:
		return &RequestError{status, complaint(status, answer)}
	case status/100 != 2:
		return c.unavailable(errors.New(complaint(status, answer)))
	case out != nil && json.Unmarshal(answer, out) != nil:
		return c.unavailable(errors.New("its answer is not ratelord's JSON"))
	}
	return nil
}

func (c *Client) exchange(ctx context.Context, method, route string, body io.Reader) (status int, answer []byte,
	err error) {
	req, err := http.NewRequestWithContext(ctx, method, c.daemon.url+route, body)
	if err != nil {
		return 0, nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if c.daemon.token != "" {
		req.Header.Set("Authorization", "Bearer "+c.daemon.token)
	}
	res, err := c.daemon.transport.RoundTrip(req) // follows no redirect
	if err != nil {
		return 0, nil, err
	}
	defer res.Body.Close()
	answer, err = io.ReadAll(io.LimitReader(res.Body, maxAnswer))
	return res.StatusCode, answer, err
}

func (c *Client) unavailable(cause error) error {
	return fmt.Errorf("%w at %s: %w (is `ratelord serve` running there?)", ErrUnavailable, c.daemon.name, cause)
}

func complaint(status int, answer []byte) string {
	var body struct{ Message string }
	if json.Unmarshal(answer, &body) != nil || body.Message == "" {
		return fmt.Sprintf("HTTP %d %s", status, http.StatusText(status))
	}
	return body.Message
}
