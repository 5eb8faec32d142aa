package arbiter

import (
	"maps"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/arbiter/internal/meter"
	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const maxPools = 256 // resources of one owner; the rest share one pool

type poolsByResource map[string]*pool

// state is what the records rebuild: it hands each record to the parts that it concerns. Its JSON form is the
// snapshot, so the names of the exported fields in it and in the parts are a stored format.
type state struct {
	quota.Book
	meter.Set
	Pools poolsByResource
	// Pause stops everything, and WritePause the writes.
	Pause, WritePause health.Pause
	Outage            health.Outage
	Periods           budget.Periods `json:",omitempty"`

	opts *Options
	// acrossOwners are the budgets that other accounts spend too.
	acrossOwners []*policy.Budget
	// remotePeriods sums the other nodes' Periods.
	remotePeriods budget.Periods
	// joined says that other nodes may be spending too.
	joined bool
	// Scratch space, which saves allocating on every request.
	record event.Record
	tolls  []event.Toll
}

func (s *state) setRules(rules *policy.Set) {
	s.opts.Rules = rules
	s.acrossOwners = rules.AcrossOwners()
	for _, p := range s.Pools {
		p.setRules(rules)
	}
	s.reportTotals()
}

// forget drops what has run out.
func (s *state) forget(now time.Time) {
	s.ForgetEnded(now)
	s.Periods.Forget(now)
	s.Set.Forget(now)
}

// pool returns a pool as it stands at now.
func (s *state) pool(now time.Time, resource string) *pool {
	p := s.Pools[resource]
	if p == nil {
		if len(s.Pools) >= maxPools && resource != "other" && !s.dropUnusedPool(now) {
			return s.pool(now, "other")
		}
		p = &pool{}
		s.Pools[resource] = p
		p.bind(s, resource)
	}
	p.advance(now)
	return p
}

// dropUnusedPool makes room, so that made-up names of models cannot crowd out real ones.
func (s *state) dropUnusedPool(now time.Time) bool {
	for _, resource := range sortedKeys(s.Pools) {
		if p := s.Pools[resource]; p.Seen.IsZero() && p.Flying == 0 && p.Asked.Before(now) && !p.Asked.IsZero() {
			delete(s.Pools, resource)
			return true
		}
	}
	return false
}

// pools returns them all in order, which keeps Go's random map order out of the records.
func (s *state) pools(now time.Time) (all []*pool) {
	for _, resource := range sortedKeys(s.Pools) {
		all = append(all, s.pool(now, resource))
	}
	return all
}

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }

// unmetered reports whether the provider has shown no limit for anything.
func (s *state) unmetered() (some bool) {
	for _, p := range s.Pools {
		if p.Limit > 0 {
			return false
		}
		some = some || p.Unmetered
	}
	return some
}

// tollsOf returns a slice that the next call reuses.
func (s *state) tollsOf(in *event.Intent) []event.Toll {
	if !s.opts.Rules.Secondary.Enabled || in.Shared || in.Declared {
		return nil
	}
	s.tolls = s.opts.Provider.Tolls(s.tolls[:0], &s.opts.Rules.Secondary, in)
	return s.tolls
}

// bringsLimits reports whether an intent's answer is worth waiting for. One that is no work of the provider's API,
// such as an upload, counts towards no limit on pace either.
func (s *state) bringsLimits(in *event.Intent) bool {
	return len(in.Draws) > 0 || in.Shared || !s.opts.Rules.Secondary.Enabled || len(s.tollsOf(in)) > 0
}

// eachDraw visits a request and then, if it draws on several pools, a copy for each further resource.
func eachDraw(in *event.Intent, visit func(*event.Intent)) {
	if visit(in); len(in.Draws) == 0 {
		return
	}
	for _, resource := range sortedKeys(in.Draws) {
		if resource != in.Resource {
			visit(extra(in, resource))
		}
	}
}

func extra(in *event.Intent, resource string) *event.Intent {
	part := *in
	part.Resource, part.Cost, part.Draws, part.Extra = resource, in.Cost*in.Draws[resource], nil, true
	return &part
}

// emit applies a record and hands it on.
func (s *state) emit(now time.Time, r event.Record) {
	r.Time = now
	s.record = r
	s.apply(&s.record)
	s.opts.Emit(&s.record)
}

// notify emits an event about a pool or, with no resource, about the owner.
func (s *state) notify(now time.Time, types event.Type, resource string, pool *event.PoolState, notice *event.Notice) {
	s.emit(now, event.Record{Types: types, Intent: &event.Intent{Owner: s.opts.Owner, Resource: resource}, Pool: pool, Notice: notice})
}

func (s *state) apply(r *event.Record) {
	now, in := r.Time.UTC(), r.Intent
	if r.Types.Has(event.IntentSubmitted) && !in.Own {
		s.applyDemand(now, in, r.Verdict)
	}
	if r.Types.Has(event.IntentDecided) && r.Verdict.Sends() {
		s.applyApproval(now, in, r.Verdict)
	}
	if r.Verdict != nil && r.Verdict.Reason != "" && !in.Declared {
		s.pool(now, in.Resource).noteShortage(now, in, r.Verdict)
	}
	switch {
	case r.Types.Has(event.UsageObserved) && in.Declared:
		s.End(now, in)
		s.pool(now, in.Resource).spendDirectly(now, in, r.Usage.Cost)
	case r.Types.Has(event.UsageObserved) && r.Usage.Outcome == event.Inferred:
		s.pool(now, in.Resource).spendOutside(now, r.Usage, r.Limits)
	case r.Types.Has(event.UsageObserved):
		s.applyAnswer(now, in, r.Usage, r.Limits)
	case r.Types.Has(event.LimitsObserved):
		s.setClock(now, r.Usage.Date, r.Usage.Elapsed)
		s.pool(now, in.Resource).observeBucket(now, in, r.Usage, r.Limits)
	case r.Types.Has(event.LimitsPolled):
		elapsed := max(r.Usage.Elapsed, time.Second) // a poll's figures may be as old as its round trip
		s.setClock(now, r.Usage.Date, elapsed)
		for _, l := range r.Limits {
			s.pool(now, l.Resource).See(now, &quota.Reading{Limits: l, Identity: in.Identity, Sent: now.Add(-elapsed), Date: r.Usage.Date, Polled: true,
				Replaces: in.Identity == event.Anonymous})
		}
	case r.Types.Has(event.DriftDetected):
		p := s.pool(now, in.Resource)
		p.Outside.Widen(now, p.Length(), r.Notice.Amount/max(1, p.Limit))
	case r.Types.Has(event.PolicyStateChange) && in.Resource != "":
		s.pool(now, in.Resource).Warning = r.Notice.To == api.Warning
	}
	if r.Types.Has(event.IntentDecided|event.UsageObserved) && (s.spansOwners(in) || in.Reservation != "") {
		s.reportTotals()
	}
}

// applyDemand counts what was asked for, served or not, so that throttling cannot make the risk look low.
// It leaves out what could never be spent in this window, and what a reservation has already set aside.
func (s *state) applyDemand(now time.Time, in *event.Intent, v *event.Verdict) {
	if in.Declared {
		for resource, factor := range in.Draws {
			p := s.pool(now, resource)
			if p.Asked = now; v.Sends() {
				p.AskLump(now, p.size(), in, in.Cost*factor)
			}
		}
		return
	}
	hopeless := !v.Shadow && (v.Retry == event.RetryNever || v.Reason == event.BudgetExhausted)
	eachDraw(in, func(in *event.Intent) {
		p := s.pool(now, in.Resource)
		if p.Asked = now; in.Cost > 0 && !in.LikelyFree && !hopeless && s.Drawable(now, in) < in.Cost {
			p.Ask(now, p.size(), in, in.Cost)
			p.CountDemand(now, in.Identity, in.Cost)
		}
	})
}

func (s *state) applyApproval(now time.Time, in *event.Intent, v *event.Verdict) {
	switch {
	case in.Declared && v.Shadow:
		s.Approve(in, now)
	case in.Declared:
		s.Approve(in, now.Add(v.Wait))
	case !in.Shared:
		tolls := s.tollsOf(in)
		eachDraw(in, func(in *event.Intent) {
			p := s.pool(now, in.Resource)
			if p.Depart(now, in, len(tolls) == 0); in.Cost > 0 {
				p.charge(now, in, in.Cost)
			}
		})
		s.Charge(now, tolls)
		s.Outage.Depart(now, in)
	}
}

func (s *state) applyAnswer(now time.Time, in *event.Intent, u *event.Usage, limits []event.Limits) {
	s.setClock(now, u.Date, u.Elapsed)
	p, sent, unpaid, estimate := s.pool(now, in.Resource), now.Add(-u.Elapsed), u.Cost, 0.0
	if f, flew := s.Flights[quota.FlightKey(in)]; flew {
		sent, estimate = f.Sent, f.Cost
		unpaid -= s.pool(now, f.Resource).land(now, in, f, p, u.Cost)
	}
	if unpaid != 0 {
		p.charge(now, in, unpaid)
	}
	if in.LikelyFree && u.Cost > 0 {
		p.Ask(now, p.size(), in, u.Cost)
	} else if u.Cost > 0 && in.Reservation == "" {
		p.Paid(now, p.size(), in, u.Cost)
	}
	if p.Bucket != nil {
		p.Take(now, u.Cost-estimate)
	} else {
		p.observe(now, sent, in, u, limits)
	}
	if in.Extra || s.opts.Owner == event.Unverified {
		return
	}
	if u.Elapsed > 0 && (u.Outcome == event.Answered || u.Outcome == event.Lost) {
		s.ChargeTime(now, s.tollsOf(in), u.Elapsed)
	}
	switch {
	case u.Refusal == 0 || u.Refusal == event.RefusedBilling:
	case len(in.Draws) > 0:
		p.Pause.Extend(now, sent, max(u.RetryAfter, time.Second)) // it speaks of this model, whose buckets refill meanwhile
	case u.Refusal == event.RefusedQuota:
		p.backOff(now, sent, in, u.RetryAfter)
	case u.Refusal == event.RefusedCreation && in.Write:
		s.WritePause.Extend(now, sent, u.RetryAfter)
	default:
		s.Pause.Extend(now, sent, u.RetryAfter)
	}
	s.Outage.Observe(now, sent, in, u)
}

func (s *state) setClock(now, date time.Time, elapsed time.Duration) {
	// Windows end lazily. End them all by the old clock, or the result would depend on which were looked at.
	s.Clock.Sample(now, date, elapsed, func() { s.pools(now) })
}
