// Package notify tells a webhook when an incident begins and when it ends. It reads the daemon's status from a
// goroutine of its own, so no request waits for it.
package notify

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
)

const (
	lookEvery = 2 * time.Second
	// shortestGap gathers what happens close together into one message.
	shortestGap = 10 * time.Second
	maxPending  = 100

	attemptTimeout = 10 * time.Second
	firstRetry     = time.Second
	longestRetry   = time.Minute
	giveUpAfter    = time.Hour
)

// Options configure a Notifier.
type Options struct {
	// URL is a secret: whoever has it can post to the channel.
	URL string
	// Proxy is the URL of a proxy to go through, if any.
	Proxy string
	// Node names this machine, and Program is how a command for this daemon begins.
	Node, Program string
	Status        func() api.Status
	// File keeps the open incidents, so that the next daemon does not tell of them again.
	File string
	// Claim reports whether this node is the first of its fleet to speak of an incident.
	Claim  func(key string) bool
	Logger *slog.Logger
}

// A Notifier watches a daemon.
type Notifier struct {
	opts    Options
	client  *http.Client
	pending chan Change
}

// New checks the URL. No error quotes it.
func New(o Options) (*Notifier, error) {
	o.URL = strings.TrimSpace(o.URL)
	target, err := url.Parse(o.URL)
	if err != nil || target.Scheme != "http" && target.Scheme != "https" || target.Hostname() == "" {
		return nil, errors.New("--notify is not a URL that begins with https:// or http://; give " +
			"the address of a webhook")
	}
	// HTTPS_PROXY is not read, as it may name this very daemon.
	transport := &http.Transport{DisableKeepAlives: true}
	if host := target.Hostname(); o.Proxy != "" && host != "localhost" && !net.ParseIP(host).IsLoopback() {
		transport.Proxy = func(*http.Request) (*url.URL, error) { return url.Parse(o.Proxy) }
	}
	// Following a redirect would turn the POST into a GET, which would look delivered.
	client := &http.Client{Transport: transport, Timeout: attemptTimeout,
		CheckRedirect: func(req *http.Request, via []*http.Request) error {
			if req.Method != http.MethodPost || len(via) > 3 {
				return http.ErrUseLastResponse
			}
			req.Header.Del("Referer")
			return nil
		}}
	return &Notifier{opts: o, client: client, pending: make(chan Change, maxPending)}, nil
}

// Run watches and sends until ctx ends.
func (n *Notifier) Run(ctx context.Context) {
	var sending sync.WaitGroup
	defer sending.Wait()
	sending.Go(func() { n.send(ctx) })
	w := watch{claim: n.opts.Claim, incidents: map[subject]*incident{}}
	w.restore(n.opts.File, time.Now())
	defer func() { w.save(n.opts.File, time.Now()) }()
	budgets := budgetWatch{claim: n.opts.Claim, reached: map[string]level{}}
	budgets.observe(new(n.opts.Status())) // what was reached before a restart has been told
	for sleep(ctx, lookEvery) {
		status, dropped := n.opts.Status(), 0
		changes := w.observe(&status)
		if len(changes) > 0 {
			w.save(n.opts.File, status.Time)
		}
		for _, change := range append(changes, budgets.observe(&status)...) {
			select {
			case n.pending <- change:
			default:
				dropped++
			}
		}
		if dropped > 0 {
			n.opts.Logger.Warn("too many notifications are waiting, so some were dropped", "dropped", dropped)
		}
	}
}

func (n *Notifier) send(ctx context.Context) {
	for {
		var changes []Change
		select {
		case <-ctx.Done():
			return
		case first := <-n.pending:
			changes = append(changes, first)
		}
		sleep(ctx, 50*time.Millisecond) // for the rest of the same look
		for len(n.pending) > 0 {
			changes = append(changes, <-n.pending)
		}
		n.deliver(ctx, compose(n.opts.Node, n.opts.Program, changes))
		sleep(ctx, shortestGap)
	}
}

func (n *Notifier) deliver(ctx context.Context, m message) {
	body, _ := json.Marshal(m) // strings, numbers and times
	deadline := time.Now().Add(giveUpAfter)
	for wait := firstRetry; ; wait = min(2*wait, longestRetry) {
		asked, err := n.post(ctx, body)
		switch {
		case err == nil || ctx.Err() != nil:
			return
		case time.Now().After(deadline):
			n.opts.Logger.Error("gave up on a notification; check --notify", "error", err, "text", m.Text)
			return
		case wait == firstRetry:
			n.opts.Logger.Warn("a notification was not delivered, and will be tried again", "error", err)
		}
		if !sleep(ctx, max(wait, min(asked, longestRetry))) {
			return
		}
	}
}

// post makes one attempt. It returns how long the receiver asked it to wait.
func (n *Notifier) post(ctx context.Context, body []byte) (retryAfter time.Duration, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, n.opts.URL, bytes.NewReader(body))
	if err != nil {
		return 0, withoutURL(err)
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("User-Agent", "ratelord")
	res, err := n.client.Do(req)
	if err != nil {
		return 0, withoutURL(err)
	}
	defer res.Body.Close()
	_, _ = io.CopyN(io.Discard, res.Body, 4096) // the status says all, and the body may repeat the URL
	if res.StatusCode/100 == 2 {
		return 0, nil
	}
	retryAfter, _ = time.ParseDuration(cmp.Or(res.Header.Get("Retry-After"), "0") + "s")
	return retryAfter, fmt.Errorf("the receiver answered %d %s", res.StatusCode, http.StatusText(res.StatusCode))
}

// withoutURL gives the kind of a failure. Go's errors quote the URL or its host, and either may be the secret.
func withoutURL(err error) error {
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		return errors.New("the receiver did not answer in time")
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return errors.New("the receiver's name was not found")
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return errors.New("the receiver's certificate is not trusted; SSL_CERT_FILE names other roots")
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return errors.New("the exchange with the receiver failed")
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
