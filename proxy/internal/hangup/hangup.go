// Package hangup ends the requests of HTTP/1 clients that have left.
package hangup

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

// A Context is the context of an HTTP/1 request, which also ends when the client is found to have hung up.
// net/http learns that only by reading, and stops at the first byte after the request, such as an empty line or a
// pipelined request. Package http1 does not look unless it is asked.
type Context struct {
	context.Context
	cancel context.CancelFunc
	conn   net.Conn
	w      http.ResponseWriter
	// waited is set once the request has been held or is slow. Until then a client may close its sending side and still
	// be answered.
	waited atomic.Bool
}

// Err looks at the connection, so that a check just before sending is exact.
func (c *Context) Err() error {
	if c.waited.Load() && (socket.HungUp(c.conn) || http1.ClientLeft(c.w)) {
		c.cancel()
	}
	return c.Context.Err()
}

// Held returns what a hold should wait on, given the request's context.
func Held(ctx context.Context) context.Context { return heldContext{ctx} }

// A heldContext notes that a request waits, since only a hold that does calls Done.
type heldContext struct{ context.Context }

func (c heldContext) Done() <-chan struct{} {
	if client, ok := c.Context.(*Context); ok {
		client.waited.Store(true)
	}
	return c.Context.Done()
}

// A Watcher looks at the connections of slow requests. Its zero value is ready, and it runs only while it has requests.
type Watcher struct {
	mu sync.Mutex
	// requests says of each whether it was there at the last check.
	requests map[*Context]bool
	checkDue bool
}

// Watch replaces the request's context, and must be followed by Forget. HTTP/2 needs none of this, and gets nil.
func (h *Watcher) Watch(w http.ResponseWriter, r *http.Request, conn net.Conn) *Context {
	if r.ProtoMajor != 1 {
		return nil
	}
	c := &Context{conn: conn, w: w}
	c.Context, c.cancel = context.WithCancel(r.Context())
	*r = *r.WithContext(c) // in place, since the server adds trailers to this request and not to a copy

	h.mu.Lock()
	defer h.mu.Unlock()
	if h.requests == nil {
		h.requests = map[*Context]bool{}
	}
	h.requests[c] = false
	if !h.checkDue {
		h.checkDue = true
		time.AfterFunc(hangUpInterval, h.Check)
	}
	return c
}

// Forget leaves the context to end with the server's own.
func (h *Watcher) Forget(c *Context) {
	if c == nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.requests, c)
}

// Check looks once. The watcher calls it by itself.
func (h *Watcher) Check() {
	for _, c := range h.slowRequests() {
		c.waited.Store(true)
		_ = c.Err() // which cancels it if the client has gone
	}
}

// slowRequests returns those that have lasted a whole interval, and plans the next check.
func (h *Watcher) slowRequests() (slow []*Context) {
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
		time.AfterFunc(hangUpInterval+time.Duration(len(h.requests))*intervalPerClient, h.Check)
	}
	return slow
}
