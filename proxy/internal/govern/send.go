package govern

import (
	"context"
	"time"

	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// send takes an approved request upstream, and returns once the answer has begun or cannot come.
func (g *Handler) send(req *request, d *decision) *relay.Exchange {
	r, call := req.r, &req.call
	if d.authorization != "" {
		r.Header = r.Header.Clone()
		r.Header["Authorization"] = []string{d.authorization}
	}
	// A call ends when its client leaves, as a direct one would, but for the two cases below.
	ctx := r.Context()
	terms := upstream.Terms{Silence: max(g.Relay.Timeout, call.Silence), Repeat: req.isPlainRead()}
	if d.read != nil && d.read.Send(time.Now()) {
		ctx = g.outlast(ctx, g.Cache.ShareFor) // for those who share it
	}
	if call.Write && !call.EndsWithClient {
		// Once begun it is left to finish, so that the ledger has its outcome.
		terms.Wanted = ctx
		ctx = g.life
		g.Cache.Wrote(req.caller.Owner)
		defer g.Cache.Wrote(req.caller.Owner)
	}
	out := relay.Outbound(r, "https", req.via.Authority, &req.body, d.verdict.Wait > 0)
	return g.Relay.Send(ctx, out, terms)
}

// outlast returns a context that ends some time after its parent, or with the proxy.
func (g *Handler) outlast(parent context.Context, by time.Duration) context.Context {
	ctx, cancel := context.WithCancel(g.life)
	context.AfterFunc(parent, func() { time.AfterFunc(by, cancel) })
	return ctx
}
