package llm

import (
	"bytes"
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
	p := m.provider
	var took tokens
	if m.status < http.StatusMultipleChoices {
		took, u.Estimated = m.took(whole)
	}
	if m.usage.err != (Error{}) {
		p.judge(u, 0, nil, m.usage.err)
	}
	u.Spend(p.draws(m.call, took))
	if m.status == http.StatusTooManyRequests { // not even what is charged up front
		u.Spend(p.pools.draws(m.call, p.api.Usual, map[pools.Unit]float64{pools.Requests: 1}))
	}
}

// took returns the call's tokens, by estimate where the body gave no count, and learns from those that it gave.
func (m *meter) took(whole bool) (t tokens, estimated bool) {
	p, c, u := m.provider, m.call, &m.usage
	now := p.now()
	t = p.estimator.estimate(c, now)
	if u.hasInput {
		if t.input = u.input + u.cacheWrite; !c.freeCacheReads {
			t.input += u.cacheRead
		}
		p.estimator.learnInput(c, u, t.input, now)
	}
	switch {
	case c.Endpoint.NoOutput:
		return t, !u.hasInput
	case u.hasOutput:
		t.output = u.output
		p.estimator.learnOutput(c, t.output)
	case u.stream && (u.deltas > 0 || u.err != Error{}):
		if t.output = c.capped(u.streamed()); whole && u.err == (Error{}) {
			p.estimator.learnOutput(c, t.output)
		}
	}
	return t, !u.hasInput || !u.hasOutput
}
