package proxy

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
)

// longestRoomWait bounds the wait for room on disk, during which a client's leaving may go unseen.
const longestRoomWait = 4 * time.Minute

// price has the provider describe the call, after reading as much of the body as that takes.
func (p *Proxy) price(req *request, c *claim) (provider.Call, *problem) {
	r, to, body := req.r, req.via.target, &req.body
	needed := body.streams && to.provider.ReadsBody(r.Method, r.URL)
	body.buffer()
	if needed && body.streams {
		ctx, cancel := context.WithTimeout(r.Context(), p.roomWait(req, c))
		body.spoolWhole(ctx)
		cancel()
	}
	if body.broken {
		return provider.Call{}, brokenBody
	}
	shown := provider.Request{Method: r.Method, URL: r.URL, Header: r.Header, Credential: req.credential, Agent: c.agent}
	shown.Partial = needed && body.streams && !p.shadow && !p.failOpen
	var whole bool
	shown.Body, whole = body.inMemory()
	if needed && !whole {
		p.parsing <- struct{}{}
		defer func() { <-p.parsing }()
		shown.Body, shown.Stream = body.readBack()
	}
	call, err := to.provider.Describe(shown)
	switch {
	case errors.Is(err, provider.ErrCutShort):
		return call, body.explainCut()
	case err != nil:
		return call, badRequest("%v.", err)
	}
	return call, nil
}

// roomWait is how long a request may wait for room to read its body.
func (p *Proxy) roomWait(req *request, c *claim) time.Duration {
	if p.shadow {
		return 0
	}
	wait := c.maxWait
	if !c.hasMaxWait {
		wait = req.via.target.provider.Patience(req.r.Header, &provider.Call{Write: true}).Wait
	}
	return min(wait, longestRoomWait)
}

// explainCut says why a body could not be read whole.
func (b *requestBody) explainCut() *problem {
	const notSent = "the request was not sent, because it must be read whole to be judged, and "
	if shortage := b.spooled.Shortage(); shortage != nil && b.length <= maxSpooledBody {
		return problemf(http.StatusServiceUnavailable, notSent+"there is no room for it: %v.", shortage)
	}
	return problemf(http.StatusRequestEntityTooLarge, notSent+"it is over %d MiB; send less.", maxSpooledBody>>20)
}
