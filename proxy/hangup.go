package proxy

import (
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/util/socket"
	"github.com/ratelord/ratelord/proxy/internal/http1"
)

// Waiting clients are checked every hangUpInterval, and for each one a little less often, which bounds the cost.
const (
	hangUpInterval    = 100 * time.Millisecond
	intervalPerClient = 200 * time.Microsecond
)

// A clientContext is the context of an HTTP/1 request, which also ends when the client is found to have hung up.
// net/http learns that only by reading, and stops at the first byte after the request, such as an empty line or a
// pipelined request. Package http1 does not look unless it is asked.
type clientContext struct {
	context.Context
	cancel context.CancelFunc
	conn   net.Conn
	w      http.ResponseWriter
	// waited is set once the request has been held or is slow. Until then a client may close its sending side and still
	// be answered.
	waited atomic.Bool
}

// Err looks at the connection, so that a check just before sending is exact.
func (c *clientContext) Err() error {
	if c.waited.Load() && (socket.HungUp(c.conn) || http1.ClientLeft(c.w)) {
		c.cancel()
	}
	return c.Context.Err()
}

// A heldContext is what a hold waits on. Only one that does wait calls Done.
type heldContext struct{ context.Context }

func (c heldContext) Done() <-chan struct{} {
	if client, ok := c.Context.(*clientContext); ok {
		client.waited.Store(true)
	}
	return c.Context.Done()
}

// hangUps ends the requests whose clients have hung up. Its zero value is ready, and it runs only while it has requests.
type hangUps struct {
	mu sync.Mutex
	// requests says of each whether it was there at the last check.
	requests map[*clientContext]bool
	checkDue bool
}

// watch replaces the request's context, and must be followed by forget. HTTP/2 needs none of this, and gets nil.
func (h *hangUps) watch(w http.ResponseWriter, r *http.Request) *clientContext {
	if r.ProtoMajor != 1 {
		return nil
	}
	c := &clientContext{conn: connOf(r), w: w}
	c.Context, c.cancel = context.WithCancel(r.Context())
	*r = *r.WithContext(c) // in place, since the server adds trailers to this request and not to a copy

	h.mu.Lock()
	defer h.mu.Unlock()
	if h.requests == nil {
		h.requests = map[*clientContext]bool{}
	}
	h.requests[c] = false
	if !h.checkDue {
		h.checkDue = true
		time.AfterFunc(hangUpInterval, h.check)
	}
	return c
}

// forget leaves the context to end with the server's own.
func (h *hangUps) forget(c *clientContext) {
	if c == nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.requests, c)
}

func (h *hangUps) check() {
	for _, c := range h.slowRequests() {
		c.waited.Store(true)
		_ = c.Err() // which cancels it if the client has gone
	}
}

// slowRequests returns those that have lasted a whole interval, and plans the next check.
func (h *hangUps) slowRequests() (slow []*clientContext) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for c, seen := range h.requests {
		if seen {
			slow = append(slow, c)
		}
		h.requests[c] = true
	}
	h.checkDue = len(h.requests) > 0
	if h.checkDue {
		time.AfterFunc(hangUpInterval+time.Duration(len(h.requests))*intervalPerClient, h.check)
	}
	return slow
}
