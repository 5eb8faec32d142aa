package govern

import (
	"context"
	"errors"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/proxy/internal/problem"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// longestRoomWait bounds the wait for room on disk, during which a client's leaving may go unseen.
const longestRoomWait = 4 * time.Minute

// price has the provider describe the call, after reading as much of the body as that takes.
func (g *Handler) price(req *request, c *claim) (provider.Call, *problem.Problem) {
	r, body := req.r, &req.body
	needed := body.Streams && req.via.Provider.ReadsBody(r.Method, r.URL)
	body.Buffer()
	if needed && body.Streams {
		ctx, cancel := context.WithTimeout(r.Context(), g.roomWait(req, c))
		body.SpoolWhole(ctx)
		cancel()
	}
	if body.Broken {
		return provider.Call{}, relay.BrokenBody
	}
	shown := provider.Request{
		Method: r.Method, URL: r.URL, Header: r.Header, Credential: req.credential, Agent: c.agent,
	}
	shown.Partial = needed && body.Streams && !g.Shadow && !g.FailOpen
	var whole bool
	shown.Body, whole = body.InMemory()
	if needed && !whole {
		g.parsing <- struct{}{}
		defer func() { <-g.parsing }()
		shown.Body, shown.Stream = body.ReadBack()
	}
	call, err := req.via.Provider.Describe(shown)
	switch {
	case errors.Is(err, provider.ErrCutShort):
		return call, body.ExplainCut()
	case err != nil:
		return call, problem.BadRequest("%v.", err)
	}
	return call, nil
}

// roomWait is how long a request may wait for room to read its body.
func (g *Handler) roomWait(req *request, c *claim) time.Duration {
	if g.Shadow {
		return 0
	}
	wait := c.maxWait
	if !c.hasMaxWait {
		wait = req.via.Provider.Patience(req.r.Header, &provider.Call{Write: true}).Wait
	}
	return min(wait, longestRoomWait)
}
