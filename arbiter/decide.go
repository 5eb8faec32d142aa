package arbiter

import (
	"cmp"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// maxHeld bounds Options.MaxHeld.
	maxHeld         = 16384
	maxReservations = 1024 // open, for one owner on one node
)

// Submit asks for a verdict, which comes through Emit: before Submit returns or, if the intent is held, later.
// A declared intent that may go after a wait is told so at once, and does the waiting itself.
func (a *Account) Submit(now time.Time, in *event.Intent) {
	w := a.newWaiter(now, now, in)
	if in.Declared {
		for _, part := range w.parts {
			a.state.pool(now, part.resource).Invalidate() // it may be large, so it gets a fresh forecast
		}
	}
	if in.Declared && in.Reservation == "" && len(a.state.Open) >= maxReservations {
		a.refuse(now, w, &obstacle{reason: event.QueueFull, turn: now.Add(answerPatience)})
		return
	}
	a.tickets.redeem(now, w)
	a.place(now, w)
}

// newWaiter is for an intent that arrived at since.
func (a *Account) newWaiter(now, since time.Time, in *event.Intent) *waiter {
	a.catchUp(now)
	a.queue.stamp++
	if a.spare == nil || a.spare.announced {
		a.spare = new(waiter)
	}
	w := a.spare
	*w = waiter{in: in, stamp: a.queue.stamp, since: since}
	if in.Delay > 0 {
		w.resendAt = since.Add(in.Delay)
	}
	w.setParts()
	a.state.bound(now, in)
	return w
}

// Cancel ends the wait of an intent whose client has left. It reports false if the intent was not waiting.
func (a *Account) Cancel(now time.Time, id string) bool {
	w := a.queue.waiters[id]
	if w == nil {
		return false
	}
	a.queue.leave(now, w)
	a.conclude(now, w, &w.obstacle, event.Verdict{
		Decision: event.Deny, Reason: event.ClientLeft, Retry: event.RetryShortly, RetryAt: now,
	})
	a.catchUp(now)
	return true
}

// Release refuses every held intent, because the daemon is stopping.
func (a *Account) Release(now time.Time) {
	for _, w := range a.queue.oldestFirst() {
		a.conclude(now, w, &w.obstacle, event.Verdict{
			Decision: event.Deny, Reason: event.ShuttingDown, Retry: event.RetryShortly,
			RetryAt: times.Later(now.Add(comeBackSoon), w.obstacle.turn),
		})
	}
}

// place gives a waiter its verdict, or puts it in line.
func (a *Account) place(now time.Time, w *waiter) {
	if w.announced && w.obstacle.awaitsAnswers() {
		w.excused += now.Sub(w.parkedAt)
		w.parkedAt = now
	}
	if w.announced && w.in.Estimate != nil {
		w.in.SetDraws(w.in.Estimate())
		w.judged = false
		w.setParts()
	}
	if a.state.spansOwners(w.in) {
		a.opts.Totals.Deciding.Lock()
		defer a.opts.Totals.Deciding.Unlock()
	}
	c := check{now: now, w: w, queue: &a.queue}
	if !w.in.Declared && w.in.Cost > 0 && a.opts.Owner != event.Unverified {
		c.firstAnswer(a.state.pool(now, w.in.Resource))
	}
	if c.worst.gate.kind == noGate {
		a.judge.rule(now, w, a.fleet.Isolated)
		if a.actOnRuling(now, w) {
			return
		}
		a.passGates(&c)
	}
	ob, offer := &c.worst, &w.in.Offer
	switch {
	case ob.gate.kind == noGate || a.opts.Shadow && ob.awaitsAnswers():
		a.admit(now, w, &w.cause, 0)
	case ob.awaitsAnswers() && now.Before(w.giveUp(ob)):
		a.hold(now, w, ob)
	case offer.MaxStale > 0 && w.hasCopyWithin(now, offer.MaxStale) && ob.retry != event.RetryNever:
		a.serveCopy(now, w, ob.rule)
	case ob.awaitsAnswers():
		ob.turn = now.Add(time.Second)
		a.refuse(now, w, ob)
	case !w.outwaits(now, ob):
		a.refuse(now, w, ob)
	case w.in.Declared || a.opts.Shadow:
		a.admit(now, w, ob, ob.turn.Sub(now))
	default:
		a.hold(now, w, ob)
	}
}

// passGates tries every gate, in order.
func (a *Account) passGates(c *check) {
	s, in := &a.state, c.w.in
	c.ruling(s)
	c.resend()
	if in.Shared {
		return
	}
	// A renewal sends nothing, and its reservation must outlast a back-off.
	if renewal := in.Declared && in.Reservation != ""; !renewal {
		for b := range s.backOffsOver(c.now, in) {
			c.backOff(b)
		}
		c.outage(&s.Outage)
	}
	for i := range c.w.parts {
		part := &c.w.parts[i]
		if part.cost == 0 {
			continue
		}
		p := s.pool(c.now, part.resource)
		drawn := min(part.cost, s.Drawable(c.now, in))
		if p.Refills() {
			c.bucket(p, part, drawn)
		} else {
			c.window(p, part.cost, drawn)
		}
		if drawn < part.cost && !in.Own {
			c.caps(p, part.cost-drawn, &a.fleet)
			c.pace(p, part)
		}
	}
	c.dollars(s, &a.fleet)
	c.secondary(s, 1+a.fleet.Others())
	a.fleet.checkLeases(c)
	a.fleet.checkSharedCaps(c)
}

// actOnRuling carries out a ruling that leaves nothing to wait for, and reports whether there was one.
func (a *Account) actOnRuling(now time.Time, w *waiter) bool {
	r := &w.ruling
	switch {
	case w.shed:
		return false
	case r.Paused && !r.PausedUntil.IsZero():
		a.sitOutPause(now, w)
	case r.Action == policy.Deny:
		ob := obstacle{
			resource: w.parts[0].resource, rule: r.Rule, reason: event.PolicyViolation, retry: event.RetryNever,
		}
		if r.Paused {
			ob.reason = event.OperatorPaused
		} else if r.Retry {
			p := a.state.pool(now, ob.resource)
			ob.reason = event.RiskTooHigh
			ob.retry = event.RetryShortly
			ob.turn = times.Earlier(now.Add(max(time.Second, p.Length()/60)), p.Refill(now))
		}
		a.refuse(now, w, &ob)
	case r.Action == policy.Switch && a.opts.Shadow:
		a.conclude(now, w, &obstacle{rule: r.Rule}, event.Verdict{
			Decision: event.Modified, Reason: event.IdentitySwitched,
		})
	case r.Action == policy.Switch:
		a.queue.remove(w)
		a.opts.Redirect(w.in, r.Rule)
	case r.Action != policy.Defer && r.DegradeRule != "" && w.hasCopyWithin(now, r.MaxAge):
		a.serveCopy(now, w, r.DegradeRule)
	default:
		return false
	}
	return true
}

// sitOutPause holds an intent until an operator's pause ends, if it can wait so long, and else says when that is.
// The end itself comes as a change of the rules.
func (a *Account) sitOutPause(now time.Time, w *waiter) {
	end := times.Later(w.ruling.PausedUntil, now.Add(lateness))
	ob := &obstacle{
		gate: gate{kind: operatorGate}, resource: w.parts[0].resource, until: end, turn: end,
		reason: event.OperatorPaused, rule: w.ruling.Rule,
	}
	if w.outwaits(now, ob) && !w.in.Declared && !a.opts.Shadow {
		a.hold(now, w, ob)
	} else {
		a.refuse(now, w, ob)
	}
}

// hold puts a waiter in line, or refuses it if the queue is too full.
func (a *Account) hold(now time.Time, w *waiter, ob *obstacle) {
	limit := a.opts.MaxHeld
	if w.in.Urgency == event.High {
		limit += limit / 10
	}
	// No agent may hold over three times the places that are left, so none can fill the queue alone.
	if left := limit - len(a.queue.waiters); !w.announced && a.queue.heldBy[share.Name(w.in.Agent)] >= 3*left {
		ob.reason = event.QueueFull
		ob.retry = event.RetryShortly
		ob.turn = times.Later(ob.turn, now.Add(time.Second))
		a.refuse(now, w, ob)
		return
	}
	if ob.reason != event.AwaitingAnswers {
		w.cause = *ob
	}
	a.noteThrottled(now, w, ob)
	a.queue.park(now, w, ob)
	if !w.announced {
		w.announced = true
		held := &event.Verdict{
			Reason: ob.heldReason(), Rule: ob.rule, RetryAt: ob.turn, Why: ob.why.Sentence(w.in.Agent),
			Class: ob.why.Class.String(),
		}
		a.state.emit(now, event.Record{Types: event.IntentSubmitted, Intent: w.in, Verdict: held})
	}
}

// admit approves an intent that cause has held back, or will for a further wait.
func (a *Account) admit(now time.Time, w *waiter, cause *obstacle, wait time.Duration) {
	v := event.Verdict{Decision: event.Approve, Wait: wait}
	if cause.gate.kind != noGate {
		v.Decision = event.Modified
		v.Reason = cause.heldReason()
	}
	if w.in.SwitchedFrom != "" {
		v.Decision = event.Modified
		v.Reason = event.IdentitySwitched
		v.Switch = w.in.Identity
		v.Rule = w.in.Offer.SwitchRule
	}
	a.tickets.spend(w)
	for _, part := range w.parts {
		p := a.state.pool(now, part.resource)
		if part.pace.Cause != 0 {
			p.TakeTurn(now, p.KeyOf(w.in), &part.pace, part.cost)
		}
		a.fleet.takeLeases(now, p, w.in, part.cost)
	}
	a.fleet.takeSharedCaps(now, w.in)
	a.conclude(now, w, cause, v)
}

func (a *Account) refuse(now time.Time, w *waiter, ob *obstacle) {
	v := event.Verdict{Decision: event.Deny, Reason: ob.reason, Retry: max(ob.retry, event.RetryShortly)}
	if ob.retry != event.RetryNever {
		a.noteThrottled(now, w, ob)
		v.RetryAt = a.tickets.promise(w, ob)
		if w.in.Declared {
			v.Reason = ob.heldReason()
		}
	}
	a.conclude(now, w, ob, v)
}

func (a *Account) noteThrottled(now time.Time, w *waiter, ob *obstacle) {
	if ob.why.Cause != 0 {
		p := a.state.pool(now, ob.resource)
		p.Throttle(now, p.Length(), p.KeyOf(w.in), ob.turn, ob.why)
	}
}

func (a *Account) serveCopy(now time.Time, w *waiter, rule string) {
	a.conclude(now, w, &obstacle{rule: rule}, event.Verdict{
		Decision: event.Modified, Reason: event.ServedStale, Stale: !a.opts.Shadow,
	})
}

// conclude completes a verdict with what explains it, and emits it.
func (a *Account) conclude(now time.Time, w *waiter, ob *obstacle, verdict event.Verdict) {
	a.queue.remove(w)
	// One allocation holds the verdict and its first pool.
	full := &struct {
		event.Verdict
		pools [1]event.PoolState
	}{Verdict: verdict}
	v := &full.Verdict
	v.Shadow = a.opts.Shadow
	v.Pools = full.pools[:0]
	if v.Rule == "" {
		v.Rule = ob.rule
	}
	if !w.in.Declared && (v.Decision == event.Deny || w.cause.gate.kind != noGate) {
		v.Wait += now.Sub(w.since)
	}
	for i, part := range w.parts {
		p := a.state.pool(now, part.resource)
		p.divide(now)
		v.Pools = append(v.Pools, p.describe(now))
		v.Class = cmp.Or(v.Class, part.pace.Class.String())
		if part.resource == ob.resource {
			v.Pools[0], v.Pools[i] = v.Pools[i], v.Pools[0]
		}
	}
	a.judge.addFindings(now, w, v)
	if v.Decision != event.Approve {
		v.Remedy = a.remedy(w, ob, v)
		v.Why = cmp.Or(ob.spent, ob.why.Sentence(w.in.Agent))
		v.Advice = a.state.alternative(now, ob)
	}
	r := event.Record{Types: event.IntentDecided, Intent: w.in, Verdict: v}
	if !w.announced {
		r.Types |= event.IntentSubmitted
	}
	if v.Stale {
		r.Types |= event.UsageObserved
		r.Usage = &event.Usage{Outcome: event.Unsent, Saved: w.in.Cost, Cache: event.CacheStale}
	}
	a.state.emit(now, r)
}
