package proxy

import (
	"fmt"
	"io"
	"net/http"

	"github.com/cespare/xxhash/v2"

	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A request is what describe found out. Later steps only read it, though its body may move to disk during a hold.
type request struct {
	w   http.ResponseWriter
	r   *http.Request
	via *ingress

	body       requestBody
	credential provider.Credential
	caller     identity.Caller
	call       provider.Call
	intent     event.Intent
	keepAlive  *keepAlive
}

// describe works out who asks for what, and at what cost. The request's body is due its release even after a problem.
func (p *Proxy) describe(w http.ResponseWriter, r *http.Request, via *ingress) (*request, *problem) {
	to, claim := via.target, via.login.claim
	req := &request{w: w, r: r, via: via, body: p.openBody(w, r), credential: to.provider.Credential(r.Header)}
	if problem := via.check(r, p.guard); problem != nil {
		return req, problem
	}
	if problem := claim.readHeaders(r.Header); problem != nil {
		return req, problem
	}
	if problem := claim.drawOn(p.governor); problem != nil {
		return req, problem
	}
	dropRequestHops(r)
	claim.nameAgent(r.Header, req.credential.Secret)
	var problem *problem
	if req.call, problem = p.price(req, &claim); problem != nil || req.call.Uncounted {
		return req, problem
	}
	req.caller = p.directory.Identify(r.Context(), to.host, req.credential, req.call.Draws[0].Pool)

	in := &req.intent
	*in = claim.intent(r, &req.call, req.credential.Secret)
	in.Identity, in.Owner, in.Key = req.caller.Identity, req.caller.Owner, req.key()
	patience := to.provider.Patience(r.Header, &req.call)
	interim := patience.Continue && r.ProtoMajor == 1 && r.ProtoMinor == 1
	if !claim.hasMaxWait {
		in.MaxWait, in.DefaultWait = patience.Longest(interim), true
	}
	in.MaxWait = req.body.patienceLeft(in.MaxWait)
	if !interim {
		patience.Every = 0
	}
	req.keepAlive = newKeepAlive(w, &req.body, patience.Every)
	if in.Urgency = p.governor.Rules().Urgency(in.Agent, in.Urgency); claim.ceiling != 0 {
		in.Urgency = min(in.Urgency, claim.ceiling)
	}
	return req, nil
}

// isPlainRead reports whether the request can be repeated, or answered by an equal one, with no harm.
// A long poll cannot.
func (req *request) isPlainRead() bool {
	_, validates := req.via.target.provider.(provider.Validator)
	return validates && !req.call.Write && req.call.Silence == 0 && !req.body.streams && req.r.Header["Upgrade"] == nil
}

func (via *ingress) check(r *http.Request, g *guard) *problem {
	switch {
	case r.Method == http.MethodConnect:
		return nestedConnect
	case r.URL.IsAbs() && r.URL.Host == "":
		return badHost
	case via.login.problem != nil:
		return via.login.problem
	case len(r.Header["Authorization"]) > 1:
		return badRequest("Authorization is given twice, so the request's pool is unclear; send it once.")
	case !via.target.listed:
		if err := g.permitName(via.target.endpoint); err != nil {
			return unreachable(via.target.name, err)
		}
	}
	return nil
}

// key is unseeded, so that it is the same after a restart.
func (req *request) key() uint64 {
	var d xxhash.Digest
	d.Reset()
	for _, part := range [...]string{req.caller.Identity, req.r.Method, req.via.target.authority, originForm(req.r)} {
		_, _ = d.WriteString(part) // a hash takes everything
		_, _ = d.WriteString("\n")
	}
	if data, whole := req.body.inMemory(); whole {
		_, _ = d.Write(data)
		return d.Sum64()
	}
	return hashLarge(d, &req.body)
}

// hashLarge lets the length stand for what has not come yet.
func hashLarge(d xxhash.Digest, body *requestBody) uint64 {
	_, _ = fmt.Fprintln(&d, body.length)
	_, _ = io.Copy(&d, body.taken())
	return d.Sum64()
}
