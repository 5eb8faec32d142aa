package arbiter

import (
	"math"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// looksPerWindow is how often a deferral is weighed again.
	looksPerWindow = 600
	// stepsPerWindow is how often at most the forecast's deferrals end, since each time all of them are weighed.
	stepsPerWindow = 3600
)

// ruling holds an intent for as long as the rules say.
func (c *check) ruling(s *state) {
	w := c.w
	if !c.now.Before(w.notBefore) {
		return
	}
	ob := obstacle{
		gate: gate{kind: ruleGate}, resource: w.parts[0].resource, until: w.notBefore, turn: w.notBefore,
		reason: event.PolicyWait, rule: w.ruling.WaitRule,
	}
	if w.ruling.Action != policy.Defer {
		c.worst.consider(ob)
		return
	}
	p := s.pool(c.now, ob.resource)
	ob.reason = event.DeferUntilReset
	ob.rule = w.ruling.Rule
	ob.retry = event.RetryAfterReset
	ob.until = times.Earlier(ob.until, c.now.Add(p.Length()/looksPerWindow))
	if w.byForecast {
		ob.retry = event.RetryShortly
		ob.spacing = p.timeFor(w.parts[0].cost)
		ob.latest = p.Refill(c.now)
		if w.in.DefaultWait && !w.in.Declared {
			ob.turn = ob.until // the risk may pass at any look, and a refusal would end its job
		}
	}
	c.worst.consider(ob)
}

// weighDeferral returns when a deferral ends, or replaces a ruling whose deferral has ended.
//
// Most end at the reset. But a few seconds of any burst put a pool at risk, so one that only the forecast causes ends
// once the pool is on course: it has as great a part left as its window has. So spent, it cannot run dry early.
func (j *judge) weighDeferral(now time.Time, p *pool, w *waiter, r *policy.Ruling) time.Time {
	calm := j.judgeWithoutRisk()
	if calm.Action >= policy.Defer || p.Refills() {
		w.deferredTo = times.Earlier(w.deferredTo, p.Refill(now))
		return w.deferredTo
	}
	left := j.facts.Remaining
	if w.in.Declared {
		left -= j.facts.Cost
	}
	onCourse := p.Reset(now).Add(-p.timeFor(left))
	if onCourse.After(now) {
		w.byForecast = true
		return times.Earlier(times.Later(onCourse, now.Add(p.Length()/stepsPerWindow)), p.Refill(now))
	}
	calm.Matched = append(r.Matched, r.Rule+" lifted (the pool is on course to last until its reset)")
	*r = calm
	return now
}

// judgeWithoutRisk is the ruling on the facts at hand, were the pool sure to last.
func (j *judge) judgeWithoutRisk() policy.Ruling {
	never := math.Inf(1)
	facts := j.facts
	facts.Forecast = event.Forecast{P50: never, P90: never, P99: never}
	facts.PUrgentExhaustion = 0
	return j.state.opts.Rules.Judge(&facts)
}

// timeFor is how long so many units last at the pool's own rate.
func (p *pool) timeFor(units float64) time.Duration {
	return times.Seconds(p.Length().Seconds() * units / max(1, p.Limit))
}
