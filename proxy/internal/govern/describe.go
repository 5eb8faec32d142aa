package govern

import (
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/suspend"
	"github.com/ratelord/ratelord/proxy/internal/problem"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// A request is what describe found out. Only resend changes it, though its body may move to disk during a hold.
type request struct {
	w   http.ResponseWriter
	r   *http.Request
	via *Ingress

	body       relay.Body
	credential provider.Credential
	claim      claim
	caller     identity.Caller
	call       provider.Call
	intent     event.Intent
	keepAlive  *keepAlive

	// header is the client's own, and described when its patience began to run.
	header    http.Header
	described time.Time
	// refused is the last try that the provider refused, with that answer ready.
	refused *decision
}

// describe works out who asks for what, and at what cost. The request's body is due its release even after a problem.
func (g *Handler) describe(w http.ResponseWriter, r *http.Request, via *Ingress) (*request, *problem.Problem) {
	req := &request{w: w, r: r, via: via, body: g.Relay.OpenBody(w, r), credential: via.Provider.Credential(r.Header)}
	var refusal *problem.Problem
	req.claim, refusal = g.readClaim(req)
	if refusal != nil {
		return req, refusal
	}
	req.call, refusal = g.price(req, &req.claim)
	if refusal != nil {
		return req, refusal
	}
	g.intend(req)
	req.header = r.Header
	req.described = suspend.Now()
	req.body.Keep = g.Resend
	return req, nil
}

// intend makes the intent of a request whose call is known.
func (g *Handler) intend(req *request) {
	r, claim := req.r, &req.claim
	req.caller = g.Directory.Identify(r.Context(), req.via.Host, req.credential, req.call.Draws[0].Pool)

	in := &req.intent
	*in = claim.intent(r, &req.call, req.credential.Secret)
	if req.call.SecretPath {
		in.Path = in.Route
	}
	in.Identity = req.caller.Identity
	in.Owner = req.caller.Owner
	in.Key = req.key()
	in.Urgency = g.Governor.Rules().Urgency(in.Agent, in.Urgency)
	if claim.ceiling != 0 {
		in.Urgency = min(in.Urgency, claim.ceiling)
	}
	req.planWait(claim)
}

// readClaim gathers what the caller says of the request, and takes the headers that are for the proxy out of it.
func (g *Handler) readClaim(req *request) (claim, *problem.Problem) {
	r, c := req.r, req.via.Login.claim
	if refusal := req.via.Login.problem; refusal != nil {
		return c, refusal
	}
	if len(r.Header["Authorization"]) > 1 {
		return c, problem.BadRequest("Authorization is given twice, so the request's pool is unclear; send it once.")
	}
	if refusal := c.readHeaders(r.Header); refusal != nil {
		return c, refusal
	}
	if refusal := c.drawOn(g.Governor); refusal != nil {
		return c, refusal
	}
	relay.DropRequestHops(r)
	c.nameAgent(r.Header, req.credential.Secret)
	return c, nil
}

// planWait works out how long the client can be held, and how to keep it alive meanwhile.
func (req *request) planWait(c *claim) {
	in, r := &req.intent, req.r
	patience := req.via.Provider.Patience(r.Header, &req.call)
	interim := patience.Continue && r.ProtoMajor == 1 && r.ProtoMinor == 1
	if !c.hasMaxWait {
		in.MaxWait = patience.Longest(interim)
		in.DefaultWait = true
	}
	in.MaxWait = req.body.PatienceLeft(in.MaxWait)
	if !interim {
		patience.Every = 0
	}
	req.keepAlive = newKeepAlive(req.w, &req.body, patience.Every)
}

// isPlainRead reports whether the request can be repeated, or answered by an equal one, with no harm.
// A long poll cannot.
func (req *request) isPlainRead() bool {
	_, validates := req.via.Provider.(provider.Validator)
	return validates && !req.call.Write && req.call.Silence == 0 && !req.body.Streams && req.r.Header["Upgrade"] == nil
}

// key is unseeded, so that it is the same after a restart.
func (req *request) key() uint64 {
	var d xxhash.Digest
	d.Reset()
	for _, part := range [...]string{req.caller.Identity, req.r.Method, req.via.Authority, relay.OriginForm(req.r)} {
		_, _ = d.WriteString(part) // a hash takes everything
		_, _ = d.WriteString("\n")
	}
	if data, whole := req.body.InMemory(); whole {
		_, _ = d.Write(data)
		return d.Sum64()
	}
	return hashLarge(d, &req.body)
}

// hashLarge lets the length stand for what has not come yet.
func hashLarge(d xxhash.Digest, body *relay.Body) uint64 {
	_, _ = fmt.Fprintln(&d, body.Length)
	_, _ = io.Copy(&d, body.Taken())
	return d.Sum64()
}
