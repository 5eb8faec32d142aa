package govern

import (
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// A settlement is the one report that an approval owes the governor. The zero value owes nothing.
type settlement struct {
	governor Governor
	intent   *event.Intent
}

// settle does nothing the second time.
func (s *settlement) settle(usage event.Usage, limits []event.Limits) (atMost float64, exact bool) {
	in := s.intent
	if in == nil {
		return 0, false
	}
	s.intent = nil
	return s.governor.Settle(in, usage, limits)
}

// settled is what answering needs to know of settling.
type settled struct {
	// cached says how the cache took part, and refused that the answer is a rate-limit refusal.
	cached  string
	refused bool
	// resend says that the request should go again, once retryAfter has passed.
	resend     bool
	retryAfter time.Duration
	// meter is set where the cost is known only at the end of the body, and is due its close.
	meter *meter
}

// settle reports what a request cost, and learns what its answer has to teach.
func (g *Handler) settle(req *request, d *decision, x *relay.Exchange) settled {
	if x.Err != nil {
		settleUnanswered(req, d, x)
		return settled{}
	}
	call, status := &req.call, x.Answer.StatusCode
	size := req.via.Provider.PeekSize(call, status)
	head := x.Peek(size)
	reading := req.via.Provider.Read(call, provider.Answer{
		Status: status, Header: x.Answer.Header, Head: head[:min(len(head), size)], Elapsed: x.Sent.Elapsed,
	})

	usage := reading.Usage
	usage.CoveredGroup = fit(usage.CoveredGroup, req.credential.Secret, maxPathBytes) // as in the intent
	if x.Sent.Suspended {
		usage.Date = time.Time{} // or the provider's clock would seem to have been set back
	}
	if usage.Ceiling > 0 {
		usage.Ceiling = max(usage.Ceiling, d.intent.Cost)
	}
	switch {
	case d.read == nil:
	case d.read.Revalidated(status):
		usage.Cache = event.CacheRevalidated
		usage.Saved = call.Draws[0].Units - usage.Cost
	default:
		usage.Cache = event.CacheMiss
	}
	usage.Cost *= float64(max(1, x.Sent.Times))
	// Strangers have no gates to say when a refusal ends, so only the answer itself can.
	unverified := d.intent.Owner == identity.Unverified
	usage.Resend = usage.Resend && g.Resend && !reading.Rejected && (!unverified || usage.RetryAfter > 0)
	result := settled{
		cached: usage.Cache, refused: usage.Refusal != 0, resend: usage.Resend, retryAfter: usage.RetryAfter,
	}

	if reading.Rejected {
		g.Directory.Rejected(d.intent.Identity)
	} else if unverified && status >= http.StatusOK && status < http.StatusMultipleChoices {
		g.Directory.Accepted(d.intent.Identity)
	}
	// Neither the anonymous pool's limits nor one stranger's may govern the owner.
	if reading.Rejected || unverified {
		reading.Limits = nil
		usage.DropRefusal()
		usage.Resend = result.resend
	}
	// Observing comes first where the cost is not yet known, or is another owner's.
	if reading.Meter != nil || reading.Owner != "" && reading.Owner != d.intent.Owner {
		g.Governor.Observe(&d.intent, reading.Owner, usage, reading.Limits)
	}
	if reading.Meter != nil {
		result.meter = &meter{reading.Meter, usage, &d.settlement}
		return result
	}
	fall, exact := d.settlement.settle(usage, reading.Limits)
	req.via.Provider.Learn(call, &reading, fall, exact)
	if reading.Minted != "" {
		g.Directory.Minted(req.via.Host, reading.MintedFor, reading.Minted)
	}
	return result
}

func settleUnanswered(req *request, d *decision, x *relay.Exchange) {
	usage := x.Unanswered(req.call.Draws[0].Units)
	if x.Sent.Times > 0 && req.call.Estimate != nil {
		usage.Spend(req.call.Estimate())
		usage.Estimated = true
	}
	d.settlement.settle(usage, nil)
}

// A meter settles a request by what its answer's body says. A nil meter does nothing.
type meter struct {
	reader     provider.Meter // nil once finished
	usage      event.Usage
	settlement *settlement
}

// Take sees each piece before the client does.
func (m *meter) Take(piece []byte, last bool) {
	if m == nil {
		return
	}
	_, _ = m.reader.Write(piece) // never fails
	if last {
		m.finish(true)
	}
}

// close settles a body that was cut short.
func (m *meter) close() {
	if m != nil && m.reader != nil {
		m.finish(false)
	}
}

func (m *meter) finish(whole bool) {
	reader := m.reader
	m.reader = nil
	reader.Finish(&m.usage, whole)
	m.settlement.settle(m.usage, nil)
}
