package openfiles

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"
)

const (
	// leastIdle spares a client that is between two calls of a series: a request that crosses the close would be lost.
	leastIdle = time.Second
	// shedFor is how long after a shortage answers end their connections.
	shedFor = time.Second
)

// Listener makes Accept wait for a descriptor. Meanwhile new clients wait in the system's queue.
func (b *Budget) Listener(l net.Listener, use Use) net.Listener {
	open, cancel := context.WithCancel(context.Background())
	return &listener{Listener: l, budget: b, use: use, open: open, cancel: cancel}
}

type listener struct {
	net.Listener
	budget *Budget
	use    Use
	open   context.Context
	cancel context.CancelFunc
}

func (l *listener) Accept() (net.Conn, error) {
	if l.budget.Wait(l.open, l.use) != nil {
		return nil, net.ErrClosed
	}
	return l.Listener.Accept()
}

func (l *listener) Close() error {
	l.cancel()
	return l.Listener.Close()
}

// Shed has an answer end its HTTP/1 connection during a shortage, so that clients that are never idle take turns
// with those that wait.
func (b *Budget) Shed(w http.ResponseWriter, r *http.Request) {
	if b != nil && b.short.within(shedFor) && r.ProtoMajor == 1 && r.Method != http.MethodConnect {
		w.Header().Set("Connection", "close")
	}
}

// ConnState is for [http.Server.ConnState]. It learns which connections a shortage may close.
func (b *Budget) ConnState(conn net.Conn, state http.ConnState) {
	switch {
	case b == nil:
	case state == http.StateNew || state == http.StateIdle:
		b.idle.add(conn, time.Now())
	default:
		b.idle.remove(conn)
	}
}

// idleConns are the connections on which a server waits for a request.
type idleConns struct {
	mu    sync.Mutex
	since map[net.Conn]time.Time
}

func (c *idleConns) add(conn net.Conn, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.since == nil {
		c.since = map[net.Conn]time.Time{}
	}
	c.since[conn] = now
}

func (c *idleConns) remove(conn net.Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.since, conn)
}

// expire brings the idle time-out forward. The server then does the closing, so never beneath a request it has read.
func (c *idleConns) expire(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for conn, since := range c.since {
		if now.Sub(since) >= leastIdle {
			_ = conn.SetReadDeadline(since) // fails only once closed
			delete(c.since, conn)
		}
	}
}
