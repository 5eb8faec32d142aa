package govern

import (
	"io"
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/cache"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/proxy/internal/hangup"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// A decision is a verdict, and how to carry it out. It must be closed.
type decision struct {
	intent     event.Intent
	verdict    *event.Verdict
	settlement settlement
	// ready is the answer if nothing is to be sent, and cached says how the cache came by it.
	ready  *cache.Answer
	cached string
	// authorization, if set, replaces the caller's own.
	authorization string
	// read is nil where the cache takes no part.
	read *cache.Read
}

// decide holds a request until its verdict. It fails if the client has left, or the verdict cannot be recorded.
//
// The verdict may choose an alternative to sending the request as it is: a stale copy, another read's answer, or
// another identity. If that falls through, the request asks once more, for itself alone.
func (g *Handler) decide(req *request) (*decision, error) {
	if !g.Directory.Permits(req.caller.Identity, req.intent.Agent) {
		return g.forbid(req)
	}
	d := g.propose(req)
	g.offerAlternatives(req, d)
	if err := g.submit(req, d); err != nil || g.takeAlternative(req, d) {
		return d, err
	}
	d.close()
	if err := req.r.Context().Err(); err != nil {
		return nil, err
	}
	again := g.propose(req)
	again.intent.MaxWait = max(0, req.intent.MaxWait-d.verdict.Wait)
	return again, g.submit(req, again)
}

// forbid refuses an agent the use of an identity that is limited to others.
func (g *Handler) forbid(req *request) (d *decision, err error) {
	d = &decision{intent: req.intent}
	if d.verdict, err = g.Governor.Forbid(&d.intent); err == nil {
		d.refuse(req)
	}
	return d, err
}

func (g *Handler) propose(req *request) *decision {
	d := &decision{intent: req.intent, read: g.beginRead(req)}
	// The anonymous pay for a 304.
	d.intent.LikelyFree = d.read != nil && req.credential.Secret != "" && d.read.LikelyFree()
	return d
}

func (g *Handler) beginRead(req *request) *cache.Read {
	r, call := req.r, &req.call
	body, whole := req.body.InMemory()
	if !req.isPlainRead() || call.Free || !whole || !call.Query && (r.Method != http.MethodGet || len(body) > 0) {
		return nil
	}
	return g.Cache.Begin(cache.Request{
		Validator:    req.via.Provider.(provider.Validator),
		Fingerprint:  req.caller.Fingerprint,
		Owner:        req.caller.Owner,
		Rotates:      req.credential.Rotates,
		Authority:    req.via.Authority,
		URI:          relay.OriginForm(r),
		URL:          r.URL,
		Header:       r.Header,
		GraphQL:      call.Query,
		Body:         body,
		KeepUntagged: call.Untagged || g.Governor.Rules().Degrades(),
	})
}

func (g *Handler) offerAlternatives(req *request, d *decision) {
	in, call := &d.intent, &req.call
	// The cache is spared a look inside a copy that no verdict could choose.
	if d.read != nil && (req.r.Header["Cache-Control"] != nil || g.Governor.Rules().Degrades()) {
		in.Offer = d.read.Offer(time.Now())
	}
	if !call.Write && !call.Personal && !call.Free && req.via.Listed {
		in.Offer.Fallbacks = g.Directory.Fallbacks(req.caller, in.Agent)
	}
	// One that may be switched must ask at its full cost, and can still join a flight once approved.
	if d.read != nil && len(in.Offer.Fallbacks) == 0 && d.read.Follow() {
		in.Shared = true
		in.Cost = 0
		in.LikelyFree = false
	}
}

// submit closes the decision if it fails.
func (g *Handler) submit(req *request, d *decision) (err error) {
	d.verdict, err = g.hold(req, &d.intent)
	if err != nil {
		d.close()
		return err
	}
	if d.verdict.Sends() {
		d.settlement = settlement{g.Governor, &d.intent}
	} else if !d.verdict.Stale {
		d.refuse(req)
	}
	err = req.r.Context().Err()
	if req.body.Broken {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		d.close()
	}
	return err
}

func (g *Handler) hold(req *request, in *event.Intent) (*event.Verdict, error) {
	req.keepAlive.setHeld(true)
	defer req.keepAlive.setHeld(false)
	return g.Governor.Decide(hangup.Held(req.r.Context()), in)
}

// takeAlternative reports false if the verdict chose one that has fallen through.
func (g *Handler) takeAlternative(req *request, d *decision) bool {
	switch v := d.verdict; {
	case !v.Sends() && v.Stale:
		d.ready = d.read.Stale(time.Now())
		d.cached = event.CacheStale
		return d.ready != nil
	case !v.Sends():
	case v.Switch != "" && !v.Shadow:
		return g.switchIdentity(req, d)
	case d.intent.Shared || d.read != nil && d.read.FollowOrLead():
		return d.follow(req)
	case d.read != nil:
		return d.read.Gather(req.r.Context())
	}
	return true
}

// switchIdentity finds the fallback's credential. What that can see stays out of the cache and of others' flights.
func (g *Handler) switchIdentity(req *request, d *decision) bool {
	var err error
	d.authorization, err = g.Directory.Authorization(req.r.Context(), d.verdict.Switch)
	if err != nil {
		g.upstreamLog.Do(func() {
			g.Log.Warn("cannot switch to a fallback identity, so the caller's own is tried",
				"identity", d.verdict.Switch, "error", err)
		})
	}
	d.read = nil
	return err == nil && req.r.Context().Err() == nil
}

func (d *decision) follow(req *request) bool {
	d.ready = d.read.Await(req.r.Context())
	if d.ready == nil {
		return false
	}
	d.cached = event.CacheCoalesced
	usage := event.Usage{Outcome: event.Unsent, Status: d.ready.Status, Cache: d.cached}
	if d.ready.Status != http.StatusNotModified {
		usage.Saved = req.call.Draws[0].Units
	}
	d.settlement.settle(usage, nil)
	return true
}

func (d *decision) refuse(req *request) {
	status, h, body := req.via.Provider.Refuse(&d.intent, d.verdict, req.r.Header, time.Now())
	d.ready = &cache.Answer{Status: status, Header: h, Body: body}
}

// close settles an approval that no step has, as after a panic.
func (d *decision) close() {
	d.settlement.settle(event.Usage{Outcome: event.Unsent}, nil)
	if d.read != nil {
		d.read.Close()
	}
}
