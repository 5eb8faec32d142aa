package arbiter

import (
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// apply folds a record into the state. Nothing else changes what must outlast a restart.
func (s *state) apply(r *event.Record) {
	now, in := r.Time.UTC(), r.Intent
	if r.Types.Has(event.IntentSubmitted) && !in.Own && in.Resent == 0 {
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
	case r.Types.Has(event.UsageObserved | event.LimitsObserved):
		s.applyAnswer(now, r)
	case r.Types.Has(event.LimitsPolled):
		s.applyPoll(now, in, r.Usage, r.Limits)
	case r.Types.Has(event.DriftDetected):
		p := s.pool(now, in.Resource)
		p.Outside.Widen(now, p.Length(), r.Notice.Amount/max(1, p.Limit))
	case r.Types.Has(event.OperatorAction) && r.Notice.To == liftAction:
		s.applyLift(now, r.Notice.From)
	case r.Types.Has(event.PolicyStateChange) && in.Resource != "":
		s.pool(now, in.Resource).Warning = r.Notice.To == api.Warning
	}
	if r.Types.Has(event.IntentDecided | event.UsageObserved) {
		s.reportTotalsOf(in)
	}
}

// applyDemand counts what was asked for, served or not, so that throttling cannot make the risk look low.
// It leaves out what could never be spent in this window, and what a reservation has already set aside.
func (s *state) applyDemand(now time.Time, in *event.Intent, v *event.Verdict) {
	hopeless := !v.Shadow && (v.Retry == event.RetryNever || v.Reason == event.BudgetExhausted)
	for draw := range in.EachDraw {
		p, part := s.pool(now, draw.Pool), partFor(in, draw.Pool)
		p.Asked = now
		switch {
		case in.Declared && v.Sends():
			p.AskLump(now, p.size(), in, draw.Units)
		case in.Declared || in.LikelyFree || hopeless:
		case draw.Units > s.Drawable(now, part):
			p.Ask(now, p.size(), in, draw.Units)
			p.CountDemand(now, in.Identity, draw.Units)
		}
	}
}

func (s *state) applyApproval(now time.Time, in *event.Intent, v *event.Verdict) {
	switch {
	case in.Declared && v.Shadow:
		s.Approve(in, now)
	case in.Declared:
		s.Approve(in, now.Add(v.Wait))
	case !in.Shared:
		charges := s.chargesOf(in)
		for draw := range in.EachDraw {
			s.pool(now, draw.Pool).reserve(now, partFor(in, draw.Pool), len(charges) == 0)
		}
		s.beginCall(in)
		s.Charge(now, charges)
		s.Outage.NoteSent(now, in)
		for b := range s.backOffsOver(now, in) {
			b.NoteSent(now)
		}
	}
}

// applyAnswer takes in what an answer shows of one pool: its limits, what was spent of it, or both.
func (s *state) applyAnswer(now time.Time, r *event.Record) {
	in, u := r.Intent, r.Usage
	s.setClock(now, u.Date, u.Elapsed)
	p := s.pool(now, in.Resource)
	f, flew := p.FlightOf(now, in, u.Elapsed)
	settles := r.Types.Has(event.UsageObserved)
	for _, limits := range r.Limits {
		reading := quota.Reading{Limits: limits, Identity: in.Identity, Flight: f, Date: u.Date, Cost: f.Cost}
		if settles {
			reading.Cost = u.Cost
		}
		p.See(now, &reading)
		f.Seen = true
	}
	if u.Succeeded() && !in.Extra {
		s.applyServed(now, f.Sent, in)
	}
	if !settles {
		if flew {
			s.Flights[quota.FlightKey(in)] = f
		}
		return
	}
	p.settle(now, in, u, f, flew)
	s.endCall(now, in, u)
	if in.Extra || s.opts.Owner == event.Unverified {
		return
	}
	if u.Elapsed > 0 && (u.Outcome == event.Answered || u.Outcome == event.Lost) {
		s.ChargeTime(now, s.chargesOf(in), u.Elapsed)
	}
	s.applyRefusal(now, f.Sent, in, u)
	s.Outage.Observe(now, f.Sent, in, u)
}

func (s *state) applyPoll(now time.Time, in *event.Intent, u *event.Usage, polled []event.Limits) {
	elapsed := max(u.Elapsed, time.Second) // a poll's figures may be as old as its round trip
	s.setClock(now, u.Date, elapsed)
	for _, limits := range polled {
		s.pool(now, limits.Resource).See(now, &quota.Reading{
			Limits: limits, Identity: in.Identity, Flight: quota.Flight{Sent: now.Add(-elapsed)}, Date: u.Date,
			Polled: true, Replaces: in.Identity == event.Anonymous,
		})
	}
}

func (s *state) setClock(now, date time.Time, elapsed time.Duration) {
	// Windows end lazily. End them all by the old clock, or the result would depend on which were looked at.
	s.Clock.Sample(now, date, elapsed, func() { s.pools(now) })
}
