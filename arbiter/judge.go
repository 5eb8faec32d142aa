package arbiter

import (
	"cmp"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Below negligibleRisk an intent is not worth a second forecast, without it.
const negligibleRisk = 1e-4

// A judge puts intents to the rules of the policy file.
type judge struct {
	state   *state
	errorAt time.Time
	// Scratch space.
	facts  policy.Facts
	normal event.Intent
}

// rule asks the rules about an intent, once for each pool that it touches. The strictest ruling stands.
func (j *judge) rule(now time.Time, w *waiter, isolated bool) {
	if w.judged || w.in.Own {
		return
	}
	if w.ruling.Action == policy.Defer {
		w.notBefore = time.Time{}
	}
	w.byForecast = false
	w.judged = true
	w.ruling = policy.Ruling{}
	var shadowed []policy.Ruling
	for i := range w.parts {
		p := j.state.pool(now, w.parts[i].resource)
		j.gatherFacts(now, p, w.in, &w.parts[i], isolated)
		r := j.state.opts.Rules.Judge(&j.facts)
		j.reportRuleErrors(now, r.Errors)
		for _, would := range r.Shadowed {
			if !j.exempt(now, w.in, &would) {
				shadowed = append(shadowed, would)
			}
		}
		if j.exempt(now, w.in, &r) {
			r = policy.Ruling{Matched: r.Matched}
		}
		var notBefore time.Time
		if r.Action == policy.Defer {
			notBefore = j.weighDeferral(now, p, w, &r)
		}
		if r.Action != policy.Defer {
			notBefore = w.since.Add(w.excused + r.Wait)
		}
		w.parts[i].fairRule = cmp.Or(r.FairRule, j.urgentFairRule(p, w.in))
		if i == 0 || stricter(&r, &w.ruling) {
			w.ruling, w.parts[0], w.parts[i] = r, w.parts[i], w.parts[0]
		}
		if r.Action == policy.Defer || r.Wait > 0 {
			w.notBefore = times.Later(w.notBefore, notBefore)
		}
	}
	w.ruling.Shadowed = shadowed
	if w.ruling.Action == policy.Defer {
		w.judged = false // its condition may stop holding
	}
	// Shedding by a soft rule holds a request that can wait, and is weighed again at each of its tries.
	r, p := &w.ruling, j.state.pool(now, w.parts[0].resource)
	w.shed = r.Sheds() && p.Limit > 0 && !w.in.Declared && (w.in.DefaultWait || w.in.MaxWait > p.Length()/60)
	if w.shed {
		w.judged = false
		w.parts[0].fairRule = r.Rule
	}
	if w.ticket != nil && !w.notBefore.IsZero() && !w.byForecast {
		w.notBefore = times.Earlier(w.ticket.notBefore, w.notBefore)
	}
}

// urgentFairRule is the rule that would pace an urgent intent if it were not. A soft rule gives way to high urgency,
// but one urgent agent must not starve another, or leave the pool empty.
func (j *judge) urgentFairRule(p *pool, in *event.Intent) string {
	if in.Urgency != event.High || p.Limit == 0 || !p.Division().Contested && j.facts.Remaining > p.Limit/2 {
		return ""
	}
	j.normal = *in
	j.normal.Urgency = event.Normal
	j.facts.Intent = &j.normal
	r := j.state.opts.Rules.Judge(&j.facts)
	if r.Sheds() {
		return r.Rule
	}
	return r.FairRule
}

func stricter(r, than *policy.Ruling) bool {
	if r.Action != than.Action {
		return r.Action > than.Action
	}
	return than.Retry && !r.Retry || r.Wait > than.Wait
}

// exempt reports whether a ruling that rations quota has nothing to ration: the request is free, or was paid for
// when its reservation was approved. A ban still applies, and so does a fixed wait on a read that joins another.
func (j *judge) exempt(now time.Time, in *event.Intent, r *policy.Ruling) bool {
	asksForQuota := in.Declared && (in.Cost > 0 || in.Reservation == "")
	banned := r.Action == policy.Deny && !r.Retry
	if asksForQuota || banned || in.Shared && r.Action == policy.Shape {
		return false
	}
	return in.Cost == 0 || in.Reservation != "" && j.state.Drawable(now, in) >= in.Cost
}

// gatherFacts fills j.facts, and the part's risk.
func (j *judge) gatherFacts(now time.Time, p *pool, in *event.Intent, part *part, isolated bool) {
	supply := p.divide(now)
	s := p.Standing(&supply, p.KeyOf(in), in.Agent, part.cost)
	d := p.Division()
	free := p.Free(now)
	toReset := supply.ToReset
	j.facts = policy.Facts{
		Now: now, Intent: in, Agent: j.state.opts.Rules.Agent(in.Agent), Resource: p.Resource, Cost: part.cost,
		SecondsToReset: toReset, WindowSeconds: p.Length().Seconds(),
		AgentBurnRate: s.Outlook.Rate, Status: p.status(now, isolated),
		CanSwitch: len(in.Offer.Fallbacks) > 0 && !now.Before(j.state.Pause.Until),
	}
	f := &j.facts
	if in.LikelyFree {
		f.Cost = 0
	}
	f.Forecast = p.project(now, d.Total, free-f.Cost)
	f.IdentityBurnRate = min(p.BurnRate(now, in.Identity), d.Total.Rate)
	if p.Limit > 0 {
		f.Limit = p.Limit
		f.Remaining = max(0, free-p.OutOfReach(in.Identity))
		f.SecondsUnheard = now.Sub(p.Seen).Seconds()
		f.StaleSeconds = p.StaleAfter().Seconds()
		f.TargetShare = f.Remaining / toReset / float64(max(1, len(d.Claims)))
		if s.Urgent.Rate > 0 {
			f.PUrgentExhaustion = s.Urgent.Exceeds(toReset, max(0, supply.Free))
		}
	}
	// A pool that has merely been idle is refreshed by this request. Only one that has just failed to show itself
	// is assumed the worst of, so that now and then a request gets to look again.
	f.Stale = p.Blind && p.Limit > 0 && p.Stale(now) && now.Sub(p.LastSent) < health.LongestTrial
	part.risk = f.Forecast.PExhaustion
	part.addedRisk = 0
	switch {
	case f.Stale && in.Urgency != event.High:
		part.risk = 1
	case part.risk >= negligibleRisk:
		part.addedRisk = max(0, part.risk-p.project(now, d.Total, free).PExhaustion)
	}
}

// reportRuleErrors records a failing condition at most once a minute.
func (j *judge) reportRuleErrors(now time.Time, errs []error) {
	if len(errs) == 0 || now.Sub(j.errorAt) < time.Minute {
		return
	}
	j.errorAt = now
	for _, err := range errs {
		j.state.notify(now, event.PolicyError, "", nil, &event.Notice{Message: err.Error()})
	}
}
