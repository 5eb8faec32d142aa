package governor

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// heldLimits bound the requests that are held.
type heldLimits struct {
	// Past total, only high urgency is given time to wait, and the first few of each owner (always), so that the
	// runaways of some do not end the jobs of others.
	total, always int
	perOwner      int
	lowered       bool
}

// newHeldLimits scales the limits down to a total, unless that is 0.
func newHeldLimits(total int) heldLimits {
	most := heldLimits{total: 20000, always: 16, perOwner: 16384}
	if total == 0 || total >= most.total {
		return most
	}
	const ownersPastTotal = 64 // so many can each have their first few before the total is doubled
	return heldLimits{
		lowered:  true,
		total:    total,
		always:   min(most.always, max(1, total/ownersPastTotal)),
		perOwner: max(1, total*most.perOwner/most.total),
	}
}

// Decide blocks until an intent has its verdict and that is in the ledger. It sets the ID of a first try and, on a
// switch, the Identity, Owner and SwitchedFrom. If the verdict Sends, one Settle is owed; after an error, none is.
func (g *Governor) Decide(ctx context.Context, in *event.Intent) (*event.Verdict, error) {
	return g.decide(ctx, in, time.Time{})
}

// decide also takes an intent that a predecessor has held since some time.
func (g *Governor) decide(ctx context.Context, in *event.Intent, heldSince time.Time) (*event.Verdict, error) {
	if g.ledgerFailing.Load() && !g.opts.FailOpen {
		if err := g.opts.Ledger.Health().Err; err != nil {
			return nil, err
		}
	}
	if in.Resent == 0 && heldSince.IsZero() {
		in.ID = ""
	}
	if len(in.Offer.Fallbacks) > 0 {
		g.pickFallback(in)
	}
	var o outcome
	err := g.await(ctx, in, heldSince, &o)
	for err == nil && o.owner != "" {
		in.Owner = o.owner
		err = g.await(ctx, in, time.Time{}, &o)
	}
	if err == nil && o.verdict == nil {
		moveToFallback(in, o.switchRule)
		err = g.await(ctx, in, time.Time{}, &o)
	}
	if err != nil {
		return nil, err
	}
	return g.deliver(ctx, in, &o)
}

// moveToFallback makes an intent one of the identity that is on offer.
func moveToFallback(in *event.Intent, rule string) {
	to := in.Offer.Fallbacks[0]
	in.SwitchedFrom = in.Identity
	in.Identity = to.Identity
	in.Owner = to.Owner
	in.Offer = event.Offer{SwitchRule: rule}
	in.LikelyFree = false
	in.Reservation = ""
}

// deliver returns an outcome's verdict once it is in the ledger, and else undoes it.
func (g *Governor) deliver(ctx context.Context, in *event.Intent, o *outcome) (*event.Verdict, error) {
	v := o.verdict
	err := g.commit(o.seq, o.err)
	if err == nil && (v.Reason == event.ClientLeft || in.Declared) {
		err = ctx.Err() // nobody would settle a reservation whose verdict went unheard
	}
	if err != nil {
		g.undo(in, v)
		return nil, err
	}
	v.RetryAt = g.clock.onWall(v.RetryAt)
	for i := range v.Pools {
		v.Pools[i].Reset = g.clock.onWall(v.Pools[i].Reset)
	}
	return v, nil
}

// await submits an intent to its owner's account, and waits to fill in the outcome.
//
// Keep the frames above the wait small. Under about 3 kB in all, the collector halves a held request's stack, which
// saves 80 MiB with 10,000 held.
func (g *Governor) await(ctx context.Context, in *event.Intent, heldSince time.Time, o *outcome) error {
	acc, now, err := g.lock(in.Owner)
	if err != nil {
		return err
	}
	var decided chan outcome
	if *o, decided = g.submit(acc, now, in, heldSince); decided == nil {
		return nil
	}
	g.held.Add(1)
	defer g.held.Add(-1)
	select {
	case *o = <-decided:
	case <-ctx.Done():
		acc.cancel(in.ID)
		*o = <-decided
	}
	return o.failure()
}

// submit unlocks the account. It returns the outcome, or where that will come if the intent is held.
func (g *Governor) submit(acc *account, now time.Time, in *event.Intent, heldSince time.Time) (outcome, chan outcome) {
	if in.ID == "" {
		in.ID = event.NewID(now, rand.Uint64())
	}
	full := int(g.held.Load()) >= g.maxHeld.total && len(acc.waiting) >= g.maxHeld.always
	if g.stopping.Load() || full && in.Urgency != event.High && heldSince.IsZero() {
		in.MaxWait, in.DefaultWait = 0, false
	}
	acc.used, acc.asking = now, in
	if heldSince.IsZero() {
		acc.core.Submit(now, in)
	} else {
		acc.core.Resubmit(now, in, max(0, time.Since(heldSince)))
	}
	o := acc.answer
	acc.asking, acc.answer = nil, outcome{}
	if o != (outcome{}) {
		acc.unlock(now)
		if full || o.verdict != nil && o.verdict.Reason == event.QueueFull {
			g.noteHeldLimit()
		}
		return o, nil
	}
	decided := make(chan outcome, 1)
	acc.waiting[in] = decided
	if g.leaving.Load() {
		acc.withdraw(now)
	}
	acc.unlock(now)
	return outcome{}, decided
}

func (g *Governor) noteHeldLimit() {
	if g.maxHeld.lowered && g.opts.OnHeldLimit != nil {
		g.opts.OnHeldLimit()
	}
}

// pickFallback leaves on offer only the first fallback that could pay.
func (g *Governor) pickFallback(in *event.Intent) {
	i := slices.IndexFunc(in.Offer.Fallbacks, func(f event.Fallback) bool {
		acc, now := g.lockKnown(f.Owner)
		if acc == nil {
			return true
		}
		defer acc.unlock(now)
		return acc.core.Affords(now, in)
	})
	if i < 0 {
		in.Offer.Fallbacks = nil
		return
	}
	in.Offer.Fallbacks = in.Offer.Fallbacks[i : i+1]
}

// undo gives back what a verdict took that its caller will never act on.
func (g *Governor) undo(in *event.Intent, v *event.Verdict) {
	switch {
	case !v.Sends():
	case !in.Declared:
		g.Settle(in, event.Usage{Outcome: event.Unsent}, nil)
	case in.Reservation == "":
		_, _ = g.CloseReservation(in.ID, 0) // if the ledger cannot record it, memory is still put right
	}
}

// Settle takes in what came of a request. See arbiter.Account.Settle.
func (g *Governor) Settle(in *event.Intent, u event.Usage, limits []event.Limits) (atMost float64, exact bool) {
	acc, now := g.lockKnown(in.Owner)
	if acc == nil {
		return 0, false // closed
	}
	defer acc.unlock(now)
	acc.used = now
	return acc.core.Settle(now, in, u, limits)
}

// Observe takes in the limit headers of a request whose Settle is still to come. If its answer names another owner,
// it becomes that owner's, along with the requests of its identity that are being held.
func (g *Governor) Observe(in *event.Intent, owner string, u event.Usage, limits []event.Limits) {
	moved := *in
	moved.Owner = cmp.Or(owner, in.Owner)
	// The new owner learns its limits before any request can reach it.
	acc, now, err := g.lock(moved.Owner)
	if err != nil {
		return
	}
	acc.used = now
	acc.core.Observe(now, &moved, u, limits)
	acc.unlock(now)
	if moved.Owner == in.Owner {
		return
	}
	if known, _ := g.Owner(in.Identity); known != owner {
		// The ledger reports its own failures.
		_ = g.Note(&event.Record{Types: event.OwnerLearned, Intent: &event.Intent{Identity: in.Identity, Owner: owner}})
	}
	acc, now = g.lockKnown(in.Owner)
	if acc != nil {
		for _, held := range acc.core.Disown(now, in) {
			acc.deliver(held, outcome{owner: owner})
		}
		acc.unlock(now)
	}
	in.Owner = owner
}

// Lookup records a call of the daemon's whose owner is not yet known. Until settle names the owner, every pool that
// might be charged for it keeps that much spare.
func (g *Governor) Lookup(in *event.Intent) (settle func(owner string, _ event.Usage, _ []event.Limits), err error) {
	if err := g.Note(g.beginLookup(in)); err != nil {
		return nil, err
	}
	cost := int64(in.Cost)
	g.lookups.Add(cost)
	return func(owner string, u event.Usage, limits []event.Limits) { g.endLookup(in, owner, u, limits, cost) }, nil
}

// beginLookup names a lookup, and returns the record that approves it.
func (g *Governor) beginLookup(in *event.Intent) *event.Record {
	in.ID = event.NewID(g.clock.now(), rand.Uint64())
	in.Owner = ""
	return &event.Record{
		Types: event.IntentSubmitted | event.IntentDecided, Intent: in,
		Verdict: &event.Verdict{Decision: event.Approve},
	}
}

// endLookup settles one for which the pools have kept so much spare.
func (g *Governor) endLookup(in *event.Intent, owner string, u event.Usage, limits []event.Limits, kept int64) {
	acc, now, err := g.lock(owner)
	g.lookups.Add(-kept)
	if err != nil {
		return
	}
	defer acc.unlock(now)
	placed := *in
	placed.Owner, acc.used = owner, now
	acc.core.Settle(now, &placed, u, limits)
}

// Stale reports whether a pool has gone unseen for so long that it should be polled before it is used.
func (g *Governor) Stale(owner, resource string) bool {
	acc, now := g.lockKnown(owner)
	if acc == nil {
		return true
	}
	defer acc.mu.Unlock()
	return acc.core.Stale(now, resource)
}

// Polled takes in the provider's summary of the pools of the intent's owner.
func (g *Governor) Polled(in *event.Intent, date time.Time, limits []event.Limits) {
	if acc, now, err := g.lock(in.Owner); err == nil {
		acc.core.Polled(now, in, date, limits)
		acc.polled = now
		acc.unlock(now)
	}
}

// Due lists the owners that should be polled now. Each is listed once for each poll that falls due.
func (g *Governor) Due() (owners []string) {
	g.each(func(acc *account, now time.Time) {
		if (acc.used.After(acc.polled) || acc.core.Busy()) && acc.core.WantsPoll(now, acc.polled) {
			owners = append(owners, acc.owner)
			acc.polled = now
		}
	})
	return owners
}

// Forbid denies for good an intent whose identity is limited to other agents.
func (g *Governor) Forbid(in *event.Intent) (*event.Verdict, error) {
	in.ID = event.NewID(g.clock.now(), rand.Uint64())
	v := &event.Verdict{
		Decision: event.Deny, Reason: event.PolicyViolation, Retry: event.RetryNever, Rule: "identity/" + in.Identity,
		Remedy: "another credential, or this one registered again with this agent among those that it is limited to",
	}
	return v, g.Note(&event.Record{Types: event.IntentSubmitted | event.IntentDecided, Intent: in, Verdict: v})
}
