package arbiter

import (
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// looksPerWindow is how often a deferral by the forecast is weighed again.
const looksPerWindow = 600

// ruling holds an intent for as long as the rules say.
func (c *check) ruling(s *state) {
	w := c.w
	if !c.now.Before(w.notBefore) {
		return
	}
	ob := obstacle{
		gate: gate{kind: ruleGate}, resource: w.parts[0].resource, until: w.notBefore,
		reason: event.PolicyWait, rule: w.ruling.WaitRule,
	}
	if w.ruling.Action == policy.Defer {
		ob.reason = event.DeferUntilReset
		ob.rule = w.ruling.Rule
		ob.retry = event.RetryAfterReset
	}
	if w.deferredForNow() {
		ob.until = times.Earlier(ob.until, c.now.Add(s.pool(c.now, ob.resource).Length()/looksPerWindow))
		ob.retry = event.RetryShortly
	}
	c.worst.consider(ob)
}
