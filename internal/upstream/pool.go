package upstream

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/util/suspend"
)

const (
	// A NAT or a change of network ends a connection without a word, and a write sent down it is lost. So a write takes
	// only a connection that has just carried an answer, which a script of calls still finds.
	trustedIdle = 3 * time.Second
	// idleTimeout is shorter than servers' usual 60 s.
	idleTimeout = 50 * time.Second
	sweepEvery  = 5 * time.Second

	maxIdlePerHost = 256
	maxIdle        = 4 * maxIdlePerHost
	// maxConnections to one host bounds memory when thousands of held requests are released at once.
	maxConnections = 1024
)

// A route is what requests must have in common to share a connection.
type route struct {
	scheme, host string
	guarded      bool
}

// A host is in the pool while it has a request or an idle connection.
type host struct {
	route route
	slots chan struct{} // one for each request under way
	users int           // those, and the requests that wait for a slot
	idle  []*conn       // the longest idle first
}

// A pool keeps idle connections. Its zero value is empty.
type pool struct {
	mu      sync.Mutex
	hosts   map[route]*host
	idle    int
	sweeper *time.Timer // nil while nothing is idle
}

// enter waits until the host has room for another request. Unless it fails, leave is due.
func (p *pool) enter(ctx, wanted context.Context, r route, timeout time.Duration) (*host, error) {
	p.mu.Lock()
	h := p.hosts[r]
	if h == nil {
		if p.hosts == nil {
			p.hosts = map[route]*host{}
		}
		h = &host{route: r, slots: make(chan struct{}, maxConnections)}
		p.hosts[r] = h
	}
	h.users++
	p.mu.Unlock()
	select {
	case h.slots <- struct{}{}:
		return h, nil
	default:
	}

	late := make(chan struct{})
	if timeout > 0 {
		defer suspend.AfterFunc(timeout, func() { close(late) }).Stop()
	}
	err := ErrWithdrawn
	select {
	case h.slots <- struct{}{}:
		return h, nil
	case <-late:
		err = ErrSilent
	case <-ctx.Done():
	case <-wanted.Done():
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	h.users--
	p.dropIfUnused(h)
	return nil, err
}

// leave ends a request, and keeps its connection if that is not nil.
func (p *pool) leave(h *host, c *conn) {
	p.mu.Lock()
	keep := c != nil && len(h.idle) < maxIdlePerHost && p.idle < maxIdle
	if keep {
		c.idleSince = time.Now()
		h.idle = append(h.idle, c)
		p.idle++
		if p.sweeper == nil {
			p.sweeper = time.AfterFunc(sweepEvery, func() { p.sweep(idleTimeout) })
		}
	}
	h.users--
	p.dropIfUnused(h)
	p.mu.Unlock()
	<-h.slots
	if c != nil && !keep {
		c.abort()
	}
}

func (p *pool) dropIfUnused(h *host) {
	if h.users == 0 && len(h.idle) == 0 {
		delete(p.hosts, h.route)
	}
}

// take returns the connection that was used last and how long ago, if that is within a limit and it is still open.
func (p *pool) take(h *host, limit time.Duration) (c *conn, idle time.Duration) {
	for {
		p.mu.Lock()
		last := len(h.idle) - 1
		if last >= 0 {
			c = h.idle[last]
			idle = age(c.idleSince)
		}
		if last < 0 || idle > limit {
			p.mu.Unlock()
			return nil, 0
		}
		h.idle = slices.Delete(h.idle, last, last+1)
		p.idle--
		p.mu.Unlock()
		if c.quiet() {
			return c, idle
		}
		c.abort()
	}
}

// age looks at the wall clock too, since the monotonic one stands still while a laptop sleeps.
func age(since time.Time) time.Duration {
	now := time.Now()
	return max(now.Sub(since), now.Round(0).Sub(since.Round(0)))
}

// closeIdle closes the idle connections of a host that the caller has entered.
func (p *pool) closeIdle(h *host) {
	p.mu.Lock()
	idle := h.idle
	h.idle = nil
	p.idle -= len(idle)
	p.mu.Unlock()
	for _, c := range idle {
		c.abort()
	}
}

// sweep closes the connections that have been idle for so long or longer.
func (p *pool) sweep(limit time.Duration) {
	var old []*conn
	p.mu.Lock()
	for _, h := range p.hosts {
		n := 0
		for n < len(h.idle) && age(h.idle[n].idleSince) >= limit {
			n++
		}
		old = append(old, h.idle[:n]...)
		h.idle = slices.Delete(h.idle, 0, n)
		p.dropIfUnused(h)
	}
	p.idle -= len(old)
	if p.idle > 0 {
		p.sweeper.Reset(sweepEvery)
	} else if p.sweeper != nil {
		p.sweeper.Stop()
		p.sweeper = nil
	}
	p.mu.Unlock()
	for _, c := range old {
		c.abort()
	}
}
