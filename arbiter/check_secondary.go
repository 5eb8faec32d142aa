package arbiter

import (
	"cmp"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/meter"
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// headroom is the share of each secondary limit that is kept for high urgency while agents have company. As much
// again is kept from a heavy agent, so that a runaway does not make light ones wait.
const headroom = 0.05

// secondary keeps to the provider's limits on pace. What is in flight changes too quickly to be told to other nodes,
// so each has an equal part of that limit.
func (c *check) secondary(s *state, nodes int) {
	charges := s.chargesOf(c.w.in)
	if len(charges) == 0 {
		return
	}
	allowed, inFlight := c.allowance(s), len(s.Flights)-s.Exempt
	for i := range charges {
		c.meter(&s.Set, &charges[i], allowed, inFlight)
	}
	if _, has := s.opts.Pools.(secondaryLimits); !has || !s.opts.Rules.Secondary.Enabled {
		return
	}
	if limit := max(1, allowed*s.opts.Rules.Secondary.InFlight/float64(nodes)); float64(inFlight+1) > limit {
		c.worst.consider(obstacle{gate: gate{kind: slotGate}, resource: c.w.in.Resource, units: 1,
			reason: event.SecondaryLimit, rule: "secondary/in_flight", have: limit})
	}
}

func (c *check) meter(meters *meter.Set, t *event.Charge, allowed float64, inFlight int) {
	now, w, g := c.now, c.w, gate{meterGate, t.Name, t.Key}
	ahead := c.queue.ahead(w, g, "")
	fit := meters.Fit(now, t, allowed, ahead, inFlight)
	if w.in.DefaultWait && allowed < 1 && fit.Turn.After(w.deadline()) {
		fit = meters.Fit(now, t, 1, ahead, inFlight) // headroom is no reason to end a job
	}
	if fit.MustPublish {
		c.worst.consider(awaitAnswers(gate{leaseGate, t.Name, t.Key}, w.in.Resource, t.Units))
	}
	if patience := w.in.MaxWait * 4 / 5; w.in.DefaultWait && patience < t.Span && !fit.Until.After(now) {
		fit.Until = times.Earlier(meters.Stretch(now, t, patience*3/4), w.since.Add(patience))
	}
	if fit.Until.After(now) || ahead > 0 && !w.announced {
		c.worst.consider(obstacle{
			gate: g, resource: w.in.Resource, units: fit.Units,
			until: times.Later(fit.Until, now.Add(time.Millisecond)), turn: fit.Turn,
			spacing: times.Seconds(t.Span.Seconds() * fit.Units / fit.Limit), latest: now.Add(2 * t.Span),
			reason: event.SecondaryLimit, rule: cmp.Or(t.Rule, "secondary/"+t.Name), have: fit.Limit,
		})
	}
}

// allowance is the share of each secondary limit that the intent may fill.
func (c *check) allowance(s *state) float64 {
	if c.w.in.Urgency == event.High {
		return 1
	}
	p := s.pool(c.now, c.w.in.Resource)
	p.divide(c.now)
	switch heavy, alone := p.Heavy(p.KeyOf(c.w.in)); {
	case alone:
		return 1
	case heavy:
		return 1 - 2*headroom
	}
	return 1 - headroom
}
