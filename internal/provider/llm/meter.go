package llm

import (
	"bytes"
	"cmp"
	"io"
	"iter"
	"net/http"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// mostPutOff is how much of a compressed body is kept undecoded. It is well below what a wideDecoder takes.
const mostPutOff = 512 << 10

// A meter settles a call by its answer's body.
type meter struct {
	provider *Provider
	call     *call
	status   int
	header   http.Header
	// collects is set where the request only asks after a call that was made earlier.
	collects *pendingResponse

	usage usage
	// putOff is the body so far, while decoding has not begun.
	putOff []byte
	// The decoders pull their input, so they run as a coroutine that each Write resumes until it has used up unread.
	unread []byte
	resume func() (struct{}, bool)
	stop   func()
}

func (m *meter) Write(p []byte) (int, error) {
	if len(p) == 0 || m.status >= http.StatusMultipleChoices {
		return len(p), nil
	}
	if m.resume == nil {
		// A stream may last minutes, for which it is cheaper to keep its bytes than a wide decoder.
		if wideDecoders[encodingOf(m.header)] != nil && len(m.putOff)+len(p) <= mostPutOff {
			m.putOff = append(m.putOff, p...)
			return len(p), nil
		}
		m.resume, m.stop = iter.Pull(func(yield func(struct{}) bool) {
			m.usage.read(&feed{&m.unread, yield}, m.header)
		})
		m.feed(m.putOff)
		m.putOff = nil
	}
	m.feed(p)
	return len(p), nil
}

func (m *meter) feed(p []byte) {
	if len(p) > 0 {
		m.unread = p
		m.resume()
		m.unread = nil
	}
}

// A feed reads what is written to a meter, and yields to wait for more.
type feed struct {
	unread *[]byte
	yield  func(struct{}) bool
}

func (f *feed) Read(p []byte) (int, error) {
	if len(*f.unread) == 0 && !f.yield(struct{}{}) {
		return 0, io.EOF
	}
	n := copy(p, *f.unread)
	*f.unread = (*f.unread)[n:]
	return n, nil
}

func (m *meter) Finish(u *event.Usage, whole bool) {
	if m.stop != nil {
		m.stop()
	} else if m.putOff != nil {
		m.usage.read(bytes.NewReader(m.putOff), m.header)
	}
	p, c, body := m.provider, m.call, &m.usage
	served := m.status < http.StatusMultipleChoices
	switch {
	case m.collects != nil:
		if served && !body.unfinished && body.hasOutput && m.collects.charged.CompareAndSwap(false, true) {
			m.charge(u, whole, 0)
		}
	case !served:
		m.chargeRequest(u)
	case body.unfinished && !body.stream && body.id != 0:
		p.responses.await(body.id, c)
		m.chargeRequest(u)
	default:
		m.charge(u, whole, 1)
		if body.err.found() {
			p.judge(u, c, &body.err, evidence{})
		}
	}
}

// chargeRequest is for a call that has used no tokens.
func (m *meter) chargeRequest(u *event.Usage) {
	p := m.provider
	u.Spend(p.pools.draws(m.call, p.api.Usual, amounts{pools.Requests: {units: 1}}))
}

// charge says what the call used, and what that and so many requests take from each pool.
func (m *meter) charge(u *event.Usage, whole bool, requests float64) {
	p, c := m.provider, m.call
	u.Model, u.Estimated = m.used(whole)
	taken := p.amounts(c, u.Model.Tokens)
	taken[pools.Requests] = amount{units: requests}
	u.Spend(append(p.pools.draws(c, p.api.Usual, taken), p.plans.spend(c, p.listPrice(c, u.Model), p.now())...))
	if c.Endpoint.Turns && m.usage.id != 0 {
		p.responses.setContext(m.usage.id, float64(u.Model.Prompt()+u.Model.Output))
	}
}

// used returns what the call is priced by, by estimate where the body gave no count, and learns from those it gave.
func (m *meter) used(whole bool) (use *event.ModelUse, estimated bool) {
	p, c, body := m.provider, m.call, &m.usage
	now := p.now()
	likely := c.likely(p.estimator.estimate(c, now))
	use = &event.ModelUse{
		Tokens: likely.Tokens, Tier: c.Tier, Region: cmp.Or(body.region, c.Region), WebSearches: body.searches,
		Metered: c.subscription && !c.holder.planPays(),
	}
	// An answer may repeat what stood in the place of a name, such as a key.
	if body.model != c.Model && c.Model != unknownModel {
		use.Model = body.model
	}
	if body.hasTier {
		use.Tier = cmp.Or(body.speed, body.tier) // a request can be downgraded
	}
	counted := body.tokens()
	if body.hasInput {
		use.Tokens = counted
		p.estimator.learnInput(c, counted, now)
	}
	failed := body.err.found()
	switch {
	case c.Endpoint.NoOutput:
		return use, !body.hasInput
	case body.hasOutput:
		use.Output, use.Reasoning = counted.Output, counted.Reasoning
		p.estimator.learnOutput(c, float64(use.Output))
	case failed && body.deltas == 0 && !body.hasInput:
		use.Tokens = event.Tokens{} // it was refused before it began
	case body.stream && (body.deltas > 0 || failed):
		use.Output = int64(c.capped(body.streamed()))
		if whole && !failed {
			p.estimator.learnOutput(c, float64(use.Output))
		}
	default:
		use.Output = likely.Output
	}
	return use, !body.hasInput || !body.hasOutput
}
