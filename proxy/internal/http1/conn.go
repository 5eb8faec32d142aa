package http1

import (
	"context"
	"net/http"
	"sync"
	"time"
)

// longAgo is a deadline that ends a blocked read or write.
var longAgo = time.Unix(1, 0)

// A conn serves one connection's requests in turn. Setting a deadline fails only once it is closed, as the next read
// or write then does.
type conn struct {
	server *Server
	ctx    context.Context
	stream *stream

	mu     sync.Mutex
	cancel context.CancelFunc // ends the request under way; nil between requests
}

func (c *conn) serve() (fallBack bool) {
	for patience := c.server.HeaderTimeout; ; patience = c.server.IdleTimeout {
		first, err := c.awaitRequest(patience)
		if err != nil {
			return false
		}
		ctx, cancel := context.WithCancel(c.ctx)
		c.setCancel(cancel)
		_ = c.stream.SetReadDeadline(time.Now().Add(c.server.HeaderTimeout))
		r, err := readOrdinary(ctx, first, c.stream)
		_ = c.stream.SetReadDeadline(time.Time{})
		reusable := r != nil && c.handle(r)
		cancel()
		c.setCancel(nil)
		if !reusable {
			return r == nil && err == nil
		}
	}
}

// awaitRequest returns the first byte of the next request. Some clients put an empty line after a body.
func (c *conn) awaitRequest(patience time.Duration) (first byte, err error) {
	_ = c.stream.SetReadDeadline(time.Now().Add(patience))
	if c.server.draining.Load() { // after the deadline is set, so that it cannot undo an interruption
		return 0, http.ErrServerClosed
	}
	c.server.ConnState(c.stream, http.StateIdle)
	defer c.server.ConnState(c.stream, http.StateActive)
	for {
		first, err = c.stream.readByte()
		if err != nil || first != '\r' && first != '\n' {
			return first, err
		}
	}
}

// handle reports whether the connection can carry another request.
func (c *conn) handle(r *http.Request) (reusable bool) {
	w := &response{conn: c, head: r.Method == http.MethodHead, closing: r.Close}
	if r.ContentLength > 0 {
		w.body = &body{conn: c}
		w.body.left.Store(r.ContentLength)
		r.Body = w.body
	}
	defer func() {
		_ = recover() // see Server.Handler
		w.readingAhead.Lock()
		defer w.readingAhead.Unlock()
		w.handled = true
	}()
	c.server.Handler.ServeHTTP(w, r)
	return w.finish()
}

func (c *conn) setCancel(cancel context.CancelFunc) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cancel = cancel
}

func (c *conn) cancelRequest() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cancel != nil {
		c.cancel()
	}
}

func (c *conn) interruptIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cancel == nil {
		_ = c.stream.SetReadDeadline(longAgo)
	}
}

func (c *conn) cutOff() {
	c.cancelRequest()
	go c.stream.Close() // TLS may wait to say goodbye
}
