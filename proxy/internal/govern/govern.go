// Package govern is the way of a request for a governed host: describe, decide, send, settle and answer.
package govern

import (
	"context"
	"log/slog"
	"net/http"
	"time"

	"golang.org/x/time/rate"

	"github.com/ratelord/ratelord/internal/cache"
	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// largeBodyParsers is how many large bodies the providers may be reading at once.
const largeBodyParsers = 2

// A Governor decides intents and records what came of them.
type Governor interface {
	Rules() *policy.Set
	// Decide blocks while the intent is held. If the verdict sends, exactly one Settle follows.
	Decide(context.Context, *event.Intent) (*event.Verdict, error)
	Settle(*event.Intent, event.Usage, []event.Limits) (atMost float64, exact bool)
	// Observe takes in an answer's headers ahead of Settle, where the cost is known only at the end of the body.
	Observe(in *event.Intent, owner string, u event.Usage, limits []event.Limits)
	Reservation(id string) (declared *event.Intent, open bool)
	// Forbid denies an intent whose agent may not use its identity.
	Forbid(*event.Intent) (*event.Verdict, error)
}

// Options are a Handler's parts. All are required.
type Options struct {
	Governor  Governor
	Directory *identity.Directory
	Relay     *relay.Relay
	Cache     *cache.Cache
	Log       *slog.Logger
	// With Shadow or FailOpen, a body that there is no room to read is sent rather than refused.
	Shadow, FailOpen bool
	// Resend holds a request that the provider has refused whole, and sends it again.
	Resend bool
}

// A Handler governs requests.
type Handler struct {
	Options
	// life ends when the proxy stops waiting. Writes upstream hang on it and not on their clients, whom they may
	// outlast.
	life context.Context
	// parsing has a slot for each large body that a provider is reading.
	parsing chan struct{}
	// These let one line through each minute, since a failing client retries without end.
	upstreamLog, ledgerLog rate.Sometimes
}

// New returns a handler whose calls upstream end with life.
func New(life context.Context, o Options) *Handler {
	return &Handler{
		Options:     o,
		life:        life,
		parsing:     make(chan struct{}, largeBodyParsers),
		upstreamLog: rate.Sometimes{Interval: time.Minute},
		ledgerLog:   rate.Sometimes{Interval: time.Minute},
	}
}

// An Ingress is how a request came in, and where it is going.
type Ingress struct {
	// Authority is the target, as an https URL spells it.
	Authority string
	// Host is the governed host whose pools apply, and Listed says that the port is that host's too.
	Host     string
	Listed   bool
	Provider provider.Provider
	Login    Login
	// Base, if set, replaces https://AUTHORITY in the answer's Link and Location.
	Base string
}

// Serve is the whole way of a request. Each step has a file of its name.
func (g *Handler) Serve(w http.ResponseWriter, r *http.Request, via *Ingress) {
	req, refusal := g.describe(w, r, via)
	defer req.body.Release()
	if refusal != nil {
		refusal.Without(req.credential.Secret).WriteAs(w, via.Provider)
		return
	}
	defer req.keepAlive.stop()
	for answered := false; !answered; {
		answered = g.try(req)
	}
}

// try answers a request, unless the provider refuses it and it is to be sent again.
func (g *Handler) try(req *request) (answered bool) {
	d, err := g.decide(req)
	if err != nil {
		g.answerUndecided(req, err)
		return true
	}
	defer d.close()
	if req.refused != nil && d.verdict.Decision == event.Deny {
		d = req.refused // the wait cannot be met, so the client gets what it would have had without a proxy
	}
	if d.ready != nil { // a refusal, a stale copy, or another read's answer
		g.answerWhole(req, d, d.ready, d.cached)
		return true
	}

	x := g.send(req, d)
	defer x.Close()
	// Settling comes first, so that a back-off that the answer calls for is in force for the client's next request.
	s := g.settle(req, d, x)
	defer s.meter.close()
	if s.resend && g.resend(req, d, x, s) {
		return false
	}
	g.answer(req, d, x, s)
	return true
}
