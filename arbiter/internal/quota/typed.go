package quota

import (
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// CountTyped counts an answered call against a limit that the policy file gives and no answer shows. The pool then
// has windows of its own, each opened by a call, so that it is shared out and forecast like any other.
func (p *Pool) CountTyped(now time.Time, limit policy.Rate, f Flight, cost float64) {
	r := Reading{Flight: f, Cost: cost, Limits: event.Limits{
		Limit: limit.Calls, Remaining: limit.Calls - cost, Exact: true, Length: limit.Period,
		Reset: p.book.Clock.provider(now).Add(limit.Period),
	}}
	if w := p.Tightest(); w != nil {
		r.Reset, r.Remaining = w.Reset, w.Remaining()-cost
	}
	p.See(now, &r)
	p.Typed = true
}

// Retype forgets a typed limit that the policy file no longer gives.
func (p *Pool) Retype(limit policy.Rate) {
	if p.Typed && (p.Limit != limit.Calls || p.Learnt != limit.Period) {
		p.dropLimit()
	}
}
