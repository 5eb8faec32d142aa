package proxy

import (
	"context"
	"time"

	"github.com/ratelord/ratelord/internal/upstream"
)

// send takes an approved request upstream, and returns once the answer has begun or cannot come.
func (p *Proxy) send(req *request, d *decision) *exchange {
	r, call := req.r, &req.call
	if d.authorization != "" {
		r.Header["Authorization"] = []string{d.authorization}
	}
	// A call ends when its client leaves, as a direct one would, but for the two cases below.
	ctx := r.Context()
	terms := upstream.Terms{Silence: max(p.timeout, call.Silence), Repeat: req.isPlainRead()}
	if d.read != nil && d.read.Send(time.Now()) {
		ctx = p.outlast(ctx, p.cache.ShareFor) // for those who share it
	}
	if call.Write && !call.EndsWithClient {
		ctx, terms.Wanted = p.life, ctx // once begun it is left to finish, so that the ledger has its outcome
		p.cache.Wrote(req.caller.Owner)
		defer p.cache.Wrote(req.caller.Owner)
	}
	return p.exchange(ctx, outbound(r, "https", req.via.target.authority, &req.body, d.verdict.Wait > 0), terms)
}

// outlast returns a context that ends some time after its parent, or with the proxy.
func (p *Proxy) outlast(parent context.Context, by time.Duration) context.Context {
	ctx, cancel := context.WithCancel(p.life)
	context.AfterFunc(parent, func() { time.AfterFunc(by, cancel) })
	return ctx
}
