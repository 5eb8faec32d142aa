package sim

import (
	"time"

	"github.com/ratelord/ratelord/arbiter"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// tickPeriod is the governor's. An idle account is not ticked here, to save time.
const tickPeriod = time.Second

// A driver is to an agenda what the governor is to the real clock.
type driver struct {
	*agenda
	account *arbiter.Account
	waiting map[*event.Intent]func(*event.Verdict)
	wake    time.Time
	ticked  time.Time
}

func servesModels(owner string) bool { return provider.PoolsOf(owner) == pools.Models{} }

func newDriver(a *agenda, owner string, rules *policy.Set) *driver {
	d := &driver{agenda: a, waiting: map[*event.Intent]func(*event.Verdict){}}
	d.account = arbiter.New(arbiter.Options{Owner: owner, Rules: rules, Pools: provider.PoolsOf(owner),
		Emit: func(r *event.Record) {
			if r.Types.Has(event.IntentDecided) {
				decided, v := d.waiting[r.Intent], r.Verdict
				delete(d.waiting, r.Intent)
				d.after(0, func() { decided(v) })
			}
		}})
	return d
}

func (d *driver) submit(in *event.Intent, decided func(*event.Verdict)) {
	d.waiting[in] = decided
	d.account.Submit(d.now, in)
	d.rearm()
}

// holds reports whether the intent still has no verdict.
func (d *driver) holds(in *event.Intent) bool { return d.waiting[in] != nil }

func (d *driver) cancel(in *event.Intent) {
	d.account.Cancel(d.now, in.ID)
	d.rearm()
}

// settle takes an answer's headers. A model's cost is known only when its stream ends.
func (d *driver) settle(in *event.Intent, u event.Usage, limits []event.Limits, stream time.Duration) {
	if servesModels(in.Owner) {
		d.account.Observe(d.now, in, u, limits)
		d.after(stream, func() {
			d.account.Settle(d.now, in, u, nil)
			d.rearm()
		})
	} else {
		d.account.Settle(d.now, in, u, limits)
	}
	d.rearm()
}

// rearm follows every call to the account.
func (d *driver) rearm() {
	if d.now.Sub(d.ticked) >= tickPeriod {
		d.ticked = d.now
		d.account.Tick(d.now)
	}
	wake := d.account.Wake()
	if next := d.ticked.Add(tickPeriod); len(d.waiting) > 0 && (wake.IsZero() || wake.After(next)) {
		wake = next
	}
	if wake.IsZero() || !d.wake.IsZero() && !wake.Before(d.wake) {
		return
	}
	d.wake = wake
	d.at(wake, func() {
		if d.wake.Equal(wake) {
			d.wake, d.ticked = time.Time{}, d.now
			d.account.Tick(d.now)
			d.rearm()
		}
	})
}
