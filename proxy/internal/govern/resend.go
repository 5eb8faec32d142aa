package govern

import (
	"github.com/ratelord/ratelord/internal/cache"
	"github.com/ratelord/ratelord/internal/util/suspend"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// resend keeps the provider's refusal from the client, and makes the request ready for its next try. It reports
// false if the request cannot be repeated, so that the refusal must be relayed.
func (g *Handler) resend(req *request, d *decision, x *relay.Exchange, s settled) bool {
	body, ok := x.Withdraw()
	if !ok {
		return false
	}
	s.meter.Take(body, true)
	d.ready = &cache.Answer{Status: x.Answer.StatusCode, Header: x.Answer.Header, Body: body}
	d.cached = s.cached
	req.refused = d

	req.r.Header = req.header.Clone()
	if d.read != nil && d.read.Validating() {
		delete(req.r.Header, "If-None-Match")
	}
	req.header = req.r.Header

	in := &req.intent
	in.ID = d.intent.ID
	in.Again(s.retryAfter, suspend.Now().Sub(req.described))
	if req.call.Estimate != nil {
		in.SetDraws(req.call.Estimate())
	}
	// The answer may have shown whose the credential is.
	req.caller = g.Directory.Identify(req.r.Context(), req.via.Host, req.credential, in.Resource)
	in.Owner = req.caller.Owner
	return true
}
