package govern

import (
	"net/http"

	"github.com/ratelord/ratelord/internal/cache"
	"github.com/ratelord/ratelord/proxy/internal/problem"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// answer gives the client what came of sending: a failure, the stored body that upstream confirmed, or upstream's own.
func (g *Handler) answer(req *request, d *decision, x *relay.Exchange, s settled) {
	req.keepAlive.stop()
	if x.Err != nil {
		sent := req.via.Provider.Credential(req.r.Header) // a fallback's, after a switch
		why := x.Explain(req.via.Authority).Without(sent.Secret, req.r.URL.RawQuery)
		if !x.Cancelled {
			g.upstreamLog.Do(func() { g.Log.Warn("upstream failed", "detail", why.Message) })
		}
		label(req.w.Header(), &d.intent, d.verdict, "")
		x.Fail(req.w, req.r, why, req.via.Provider)
		return
	}
	var copier *copier
	if d.read != nil {
		confirmed, wantsBody := d.read.Answered(x.Answer.StatusCode, x.Answer.Header, s.refused)
		if confirmed != nil {
			x.Close()
			g.answerWhole(req, d, confirmed, s.cached)
			return
		}
		if wantsBody {
			copier = newCopier(d.read, x.Answer, &g.Relay.Memory)
			defer copier.stop()
		}
	}
	if x.Answer.StatusCode == http.StatusSwitchingProtocols {
		done := g.watchTurns(req, x.Answer)
		defer done()
	}
	setHeader(req, d, x.Answer.Header, s.cached)
	g.Relay.Stream(req.w, req.r, x, taps{copier, s.meter})
}

// taps are those that read an answer on its way to the client. Either may be nil.
type taps struct {
	*copier
	meter *meter
}

// Take sees each piece before the client does.
func (t taps) Take(piece []byte, last bool) {
	t.take(piece, last)
	t.meter.Take(piece, last)
}

// answerWhole sends an answer that is in memory.
func (g *Handler) answerWhole(req *request, d *decision, a *cache.Answer, cached string) {
	req.keepAlive.stop()
	setHeader(req, d, a.Header, cached)
	req.w.WriteHeader(a.Status)
	g.Relay.Write(req.w, a.Body)
}

func (g *Handler) answerUndecided(req *request, err error) {
	req.keepAlive.stop()
	if req.r.Context().Err() != nil {
		relay.Abort()
	}
	if req.body.Broken {
		relay.BrokenBody.WriteAs(req.w, req.via.Provider)
		return
	}
	g.ledgerLog.Do(func() {
		g.Log.Error("requests are refused because their decisions cannot be recorded", "error", err)
	})
	why := problem.New(http.StatusServiceUnavailable, "the request was not sent, because its decision cannot be "+
		"recorded: %v. Make room in the data directory, or start ratelord with --fail-open.", err)
	why.WriteAs(req.w, req.via.Provider)
}
