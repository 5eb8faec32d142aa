package arbiter

import (
	"fmt"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// remedy says what would have let an intent through at once.
func (a *Account) remedy(w *waiter, ob *obstacle, v *event.Verdict) string {
	var advice string
	switch kind := ob.gate.kind; {
	case v.Reason == event.ServedStale || v.Reason == event.IdentitySwitched:
		return ""
	case v.Reason == event.QueueFull:
		return fmt.Sprintf("fewer than %d requests held, three quarters of that for one agent, "+
			"and %d reservations open for this owner",
			a.opts.MaxHeld, maxReservations)
	case v.Reason == event.OperatorPaused:
		return "the end of the operator's pause, which `ratelord resume` brings forward"
	case v.Reason == event.ShuttingDown:
		return "a daemon that was not stopping"
	case kind == noGate || kind == ruleGate:
		advice = "rule " + ob.rule + " not matching"
		if ob.rule == w.ruling.Rule {
			advice += ": " + w.ruling.Condition
			if w.ruling.Soft {
				advice += "; or high urgency, since its policy is soft"
			}
		}
	default:
		advice = ob.advice()
	}
	if v.Decision == event.Deny &&
		v.Reason != event.ClientLeft && !ob.final && ob.gate.kind != noGate && !w.in.Declared {
		advice += fmt.Sprintf("; or X-Ratelord-Max-Wait: %.0f, to be held until then", ob.turn.Sub(w.since).Seconds()+1)
	}
	return advice
}

// alternative advises another way to the same data, if the pool that is short has one with half to spare.
func (s *state) alternative(now time.Time, ob *obstacle) string {
	if ob.gate.kind != paceGate && ob.gate.kind != quotaGate {
		return ""
	}
	name := s.pool(now, ob.resource).spec.Alternative
	if name == "" || s.Pools[name] == nil {
		return ""
	}
	p := s.pool(now, name)
	if p.Warning || p.Limit == 0 || p.Free(now) < p.Limit/2 {
		return ""
	}
	return "The " + p.Resource + " pool has quota to spare, so work that can use it should."
}
