// Package http1 serves the ordinary requests of an HTTP/1.1 connection, and leaves the rest to net/http.
//
// net/http starts a second goroutine for every request, to learn whether the client has left, and keeps 10 KiB of
// buffers while the handler runs. Here a request that waits is watched without a goroutine, and has no buffer.
// Without this package a request takes 1.6 times the CPU of a bare goproxy, not 1.2, and Squid takes 1.4.
// Requests are still parsed, and headers written, by net/http's own functions.
package http1

import (
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// A Server must have all its fields set.
type Server struct {
	// Handler may flush, set deadlines, send interim answers and set trailers by [http.TrailerPrefix]. It cannot
	// hijack, and no Content-Type or Content-Length is made up for it. A panic closes the connection, and is not
	// logged.
	Handler http.Handler
	// Fallback takes over a connection at its first request that is not ordinary, which it finds unread.
	Fallback                   func(net.Conn)
	HeaderTimeout, IdleTimeout time.Duration
	// ConnState is told that a connection is idle when the wait for a request begins, and active when it ends.
	ConnState func(net.Conn, http.ConnState)

	draining atomic.Bool
	mu       sync.Mutex
	conns    map[*conn]struct{}
}

// ClientLeft reports whether the client of a request whose body has been read has closed its side. The request's
// context does not end for that by itself. It may be called from any goroutine, and is false for the writers of other
// servers.
func ClientLeft(w http.ResponseWriter) bool {
	own, ok := w.(*response)
	if !ok {
		return false
	}
	own.readingAhead.Lock()
	defer own.readingAhead.Unlock()
	return !own.handled && own.body.whole() && own.conn.stream.ended()
}

// Serve returns once the connection is closed or has gone to Fallback. Requests have the values of ctx.
func (s *Server) Serve(ctx context.Context, secure *tls.Conn) {
	c := &conn{server: s, ctx: context.WithoutCancel(ctx), stream: &stream{Conn: secure}}
	s.mu.Lock()
	if s.conns == nil {
		s.conns = map[*conn]struct{}{}
	}
	s.conns[c] = struct{}{}
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.conns, c)
	}()
	if fallBack := c.serve(); fallBack {
		s.Fallback(c.stream)
	} else {
		secure.Close()
	}
}

// Drain has every connection close once it has no request under way, and reports whether all have.
func (s *Server) Drain() (done bool) {
	s.draining.Store(true)
	return s.each((*conn).interruptIdle) == 0
}

// Close cuts off every request.
func (s *Server) Close() {
	s.draining.Store(true)
	s.each((*conn).cutOff)
}

func (s *Server) each(visit func(*conn)) (count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for c := range s.conns {
		visit(c)
	}
	return len(s.conns)
}
