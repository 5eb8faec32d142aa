package sim

import (
	"cmp"
	"net/http"
	"strconv"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// What stands between the agents and the provider.
const (
	NoProxy     = "no proxy"
	TokenBucket = "token bucket"
	Ratelord    = "ratelord"
)

// bucketBurst is the token bucket's size, as a share of the limit.
const bucketBurst = 0.01

type proxy interface {
	// pass sends a call, now or later, or refuses it.
	pass(*call)
	// settle takes the answer to a call that it sent, whose body takes stream more to end.
	settle(c *call, u event.Usage, limits []event.Limits, stream time.Duration)
	// resend takes over a call that the provider has refused, and reports false if it relays the refusal instead.
	resend(c *call, u event.Usage, retryAt time.Time) bool
	// leave says that the call's client has gone.
	leave(*call)
}

func newProxy(m *simulation) proxy {
	switch m.options.Proxy {
	case TokenBucket:
		return &tokenBucket{sim: m}
	case Ratelord:
		return newGoverned(m)
	}
	return direct{}
}

type direct struct{}

func (direct) pass(c *call)                                             { c.send() }
func (direct) settle(*call, event.Usage, []event.Limits, time.Duration) {}
func (direct) resend(*call, event.Usage, time.Time) bool                { return false }
func (direct) leave(*call)                                              {}

// A tokenBucket lets calls through, first come first served, at the rate that the quota allows.
type tokenBucket struct {
	direct
	sim  *simulation
	free time.Time
}

func (b *tokenBucket) pass(c *call) {
	m, window := b.sim, float64(b.sim.scenario.Window)
	if full := m.now.Add(-time.Duration(bucketBurst * window)); b.free.Before(full) {
		b.free = full
	}
	if b.free = b.free.Add(time.Duration(c.share() * window)); b.free.After(m.now) {
		c.countHeld()
		c.wait(0)
	}
	m.at(b.free, func() {
		if !c.job.over {
			c.send()
		}
	})
}

// governed is ratelord: the real arbiter, given the intents that the proxy would make.
type governed struct {
	sim    *simulation
	owner  string
	driver *driver
	// templates holds, for each agent, what all its intents share.
	templates map[*agent]*template
	intents   int
}

type template struct {
	intent    event.Intent
	keptAlive time.Duration
}

func newGoverned(m *simulation) *governed {
	owner := "simulated"
	if m.scenario.Model != nil {
		owner = "anthropic:simulated"
	}
	return &governed{sim: m, owner: owner, driver: newDriver(&m.agenda, owner, m.options.Rules),
		templates: map[*agent]*template{}}
}

func (g *governed) template(a *agent) *template {
	if t := g.templates[a]; t != nil {
		return t
	}
	s := g.sim.scenario
	in := event.Intent{
		Identity: "simulated", Owner: g.owner, Resource: s.Resource, Workload: cmp.Or(a.Workload, "issues"),
		Scope:  event.GlobalScope,
		Method: http.MethodGet, Route: "/repos/{owner}/{repo}/issues", Write: a.Creates, Creates: a.Creates,
		DefaultWait: true,
	}
	switch {
	case s.Model != nil:
		in.Resource = modelRequests
		in.Workload = cmp.Or(a.Workload, "messages")
		in.Method = http.MethodPost
		in.Route = "/v1/messages"
		in.Write = true
	case github.Pools.Spec(s.Resource).Queries:
		in.Method, in.Route = http.MethodPost, "/graphql"
	case !s.Secondary:
		in.Route += "/" + a.Name
	}
	if a.Creates {
		in.Method = http.MethodPost
	}
	t := &template{intent: in}
	t.intent.MaxWait, t.keptAlive = a.client.hold(s.Model != nil, a.Creates)
	if named := g.sim.options.MaxWait; named != nil && !a.Runaway {
		t.intent.MaxWait, t.intent.DefaultWait = *named, false
	}
	g.templates[a] = t
	return t
}

func (g *governed) pass(c *call) {
	m, j, t := g.sim, c.job, g.template(c.job.agent)
	g.intents++
	in := new(t.intent)
	in.ID = strconv.Itoa(g.intents)
	in.Agent = j.name
	in.Run = j.id
	in.Key = c.key
	in.Cost = c.cost
	in.Urgency = m.options.Rules.Urgency(j.name, j.agent.urgency)
	if c.intent = in; m.scenario.Model != nil {
		in.Draws = c.tokens.estimate(j.agent)
	}
	c.asked = m.now
	g.submit(c, func(v *event.Verdict) {
		if v.Retry == event.RetryNever {
			c.refuse(v.Reason, time.Time{})
		} else {
			c.refuse(v.Reason, m.now.Add(wholeSeconds(v.RetryAt.Sub(m.now))))
		}
	})
}

// resend gives a client that cannot wait long enough the provider's own refusal.
func (g *governed) resend(c *call, u event.Usage, retryAt time.Time) bool {
	if c.job.over {
		return false
	}
	c.intent = new(*c.intent)
	c.intent.Again(u.RetryAfter, g.sim.now.Sub(c.asked))
	g.submit(c, func(*event.Verdict) { c.refuse(refusedByProvider, retryAt) })
	return true
}

// submit sends a call once its intent is approved.
func (g *governed) submit(c *call, denied func(*event.Verdict)) {
	g.driver.submit(c.intent, func(v *event.Verdict) {
		if v.Decision != event.Approve {
			c.countHeld()
		}
		if v.Sends() {
			c.send()
		} else {
			denied(v)
		}
	})
	if g.driver.holds(c.intent) {
		c.wait(g.template(c.job.agent).keptAlive)
	}
}

func (g *governed) settle(c *call, u event.Usage, limits []event.Limits, stream time.Duration) {
	u.Resend = u.Refusal != 0
	g.driver.settle(c.intent, u, limits, stream)
}

func (g *governed) leave(c *call) {
	if g.driver.holds(c.intent) {
		g.driver.cancel(c.intent)
	}
}
