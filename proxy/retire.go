package proxy

import (
	"context"
	"net/http"
	"time"
)

// Retire lets the clients leave by themselves, once the listeners are closed: each answer ends its connection.
// Closing one that is merely idle would lose a request that crosses the close.
//
// It returns when no client is left, when ctx ends, or when no request has been under way for quiet. With
// awaitTunnels, an open tunnel counts as a request. Shutdown is still due.
func (p *Proxy) Retire(ctx context.Context, quiet time.Duration, awaitTunnels bool) {
	p.retiring.Store(true)
	busy := time.Now()
	_ = waitUntil(ctx, func() bool { // Shutdown tells of what is left
		under := p.active.Load()
		if !awaitTunnels {
			under -= int64(p.tunnels.count())
		}
		if under > 0 {
			busy = time.Now()
		}
		return p.sessions.Load() == 0 && under == 0 || time.Since(busy) >= quiet
	})
}

// endIfRetiring has an answer end its connection. For HTTP/2 the server makes a GOAWAY of it.
func (p *Proxy) endIfRetiring(w http.ResponseWriter, r *http.Request) {
	if p.retiring.Load() && r.Method != http.MethodConnect && r.Header["Upgrade"] == nil {
		w.Header().Set("Connection", "close")
	}
}
