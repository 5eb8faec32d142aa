package govern

import (
	"net/http"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// longHold is when a held client begins to need attention.
const longHold = time.Second

// A keepAlive stops a held client from timing out. It takes the rest of an upload, on which the client would block
// and whose leaving would go unseen, and sends 100 Continue to a client that starts its time-out afresh on each.
// A nil keepAlive does nothing.
type keepAlive struct {
	w     http.ResponseWriter
	body  *relay.Body
	every time.Duration // 0 for no interim answers

	mu          sync.Mutex // held while the client's stream is in use
	timer       *time.Timer
	sent        int
	held, ended bool
}

// newKeepAlive returns nil for a client that needs none.
func newKeepAlive(w http.ResponseWriter, body *relay.Body, every time.Duration) *keepAlive {
	if every == 0 && !body.Streams {
		return nil
	}
	return &keepAlive{w: w, body: body, every: every}
}

// setHeld brackets a hold. Interim answers that have begun go on after it, since the client's time-out is running.
func (k *keepAlive) setHeld(held bool) {
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.held = held
	switch {
	case k.sent > 0:
	case held:
		k.timer = time.AfterFunc(longHold, k.tick)
	default:
		k.timer.Stop()
	}
}

func (k *keepAlive) tick() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.ended || !k.held && k.sent == 0 {
		return
	}
	if k.held {
		k.body.Spool()
	}
	if k.every > 0 && k.sent < provider.MostContinues {
		k.sent++
		k.w.WriteHeader(http.StatusContinue)
		k.timer.Reset(k.every)
	}
}

// stop is due before the answer is begun.
func (k *keepAlive) stop() {
	if k == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.ended = true
	if k.timer != nil {
		k.timer.Stop()
	}
}
