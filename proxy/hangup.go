package proxy

import (
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/util/socket"
)

// hangUpInterval is how often the sockets of waiting requests are checked.
const hangUpInterval = 500 * time.Millisecond

// A clientContext is the context of an HTTP/1 request, which also ends when the socket says that the client has hung up.
// The server learns that only by reading, and stops at the first byte that follows the request, such as an empty line
// or a pipelined request.
type clientContext struct {
	context.Context
	cancel context.CancelFunc
	conn   net.Conn
	// waited is set once the request has been held or is slow. Until then a client may close its sending side and still
	// be answered.
	waited atomic.Bool
}

// Err asks the socket, so that a check just before sending is exact.
func (c *clientContext) Err() error {
	if c.waited.Load() && socket.HungUp(c.conn) {
		c.cancel()
	}
	return c.Context.Err()
}

// markHeld makes every later check of the request's context ask the socket.
func markHeld(r *http.Request) {
	if c, ok := r.Context().(*clientContext); ok {
		c.waited.Store(true)
	}
}

// hangUps ends the requests whose clients have hung up. Its zero value is ready, and it runs only while there are requests.
type hangUps struct {
	mu sync.Mutex
	// requests says of each whether it was there at the last check.
	requests map[*clientContext]bool
	checkDue bool
}

// watch replaces the request's context, and must be followed by forget. HTTP/2 needs none of this, and gets nil.
func (h *hangUps) watch(r *http.Request) *clientContext {
	if r.ProtoMajor != 1 {
		return nil
	}
	c := &clientContext{conn: connOf(r)}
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
		time.AfterFunc(hangUpInterval, h.check)
	}
	return slow
}
