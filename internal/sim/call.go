package sim

import (
	"cmp"
	"math"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// A call is one request of a job, through all its attempts.
type call struct {
	job    *job
	key    uint64
	cost   float64
	tokens tokens
	first  time.Time
	// intent is that of the latest attempt through ratelord, and asked when its client made that attempt.
	intent *event.Intent
	asked  time.Time
	then   func()

	scored, held, refused, served bool
}

// share is the call's part of a window's quota, in the limit of which it takes most.
func (c *call) share() float64 {
	s := c.job.agent.sim.scenario
	if m := s.Model; m != nil {
		endless := math.Inf(1)
		return max(1/m.Requests, c.tokens.input/cmp.Or(m.InputTokens, endless),
			c.tokens.output/cmp.Or(m.OutputTokens, endless))
	}
	return c.cost / s.Limit
}

func (c *call) attempt() {
	switch a := c.job.agent; {
	case c.job.over:
	case a.Bypass:
		c.send()
	default:
		a.sim.proxy.pass(c)
	}
}

// send takes the call to the provider and back.
func (c *call) send() {
	a, m := c.job.agent, c.job.agent.sim
	delay := m.scenario.MinDelay + time.Duration(a.random.Float64()*float64(m.scenario.MaxDelay-m.scenario.MinDelay))
	m.after(delay/2, func() {
		u, limits := m.server.answer(c)
		m.after(delay/2, func() { c.receive(u, limits, delay) })
	})
}

// receive takes the headers of the answer.
func (c *call) receive(u event.Usage, limits []event.Limits, delay time.Duration) {
	a, m := c.job.agent, c.job.agent.sim
	var stream time.Duration
	if c.served = u.Refusal == 0; c.served {
		stream = a.Stream
	}
	m.server.finish()
	if u.Elapsed = delay; !a.Bypass {
		m.proxy.settle(c, u, limits, stream)
	}
	switch {
	case stream > 0:
		m.after(stream, func() { c.job.answered(c, delay) })
		return
	case c.served:
		c.job.answered(c, delay)
		return
	}
	if !c.refused {
		c.refused = true
		a.outcome.Refused++
	}
	retryAt := m.now.Add(u.RetryAfter)
	if u.RetryAfter == 0 {
		retryAt = limits[0].Reset.Add(time.Second)
	}
	if a.Bypass || !m.proxy.resend(c, u, retryAt) {
		c.refuse(refusedByProvider, retryAt)
	}
}

// refuse ends the job, unless its client comes back at retryAt. That is zero if waiting cannot help.
func (c *call) refuse(cause string, retryAt time.Time) {
	switch a := c.job.agent; {
	case a.client.retries && !retryAt.IsZero():
		a.sim.at(retryAt, c.attempt)
	case a.scored():
		c.job.end(cause)
	}
}

// countHeld notes that the proxy delayed or refused the call.
func (c *call) countHeld() {
	if !c.held && c.scored {
		c.held = true
		c.job.agent.outcome.Held++
	}
}

// wait leaves the call with the proxy. Its client's time-out begins once nothing more keeps it alive.
func (c *call) wait(keptAlive time.Duration) {
	a := c.job.agent
	if a.scored() {
		c.job.held = append(c.job.held, c)
	}
	if a.client.timeout > 0 {
		a.sim.after(keptAlive+a.client.timeout, func() {
			if !c.served {
				c.job.end(timedOut)
			}
		})
	}
}
