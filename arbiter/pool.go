package arbiter

import (
	"maps"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/forecast"
	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// maxRefused bounds the agents whose refusals a pool counts.
const maxRefused = 256

// A pool joins the parts for one resource: what is left of it, who may take that, and the risk that it runs dry.
type pool struct {
	quota.Pool
	budget.Tally
	share.Shares
	risk
	Asked time.Time
	// Pause follows a refusal for want of quota that the headers do not account for.
	Pause health.Pause

	state    *state
	budgets  poolBudgets
	priority func(agent string) int
	keepBack float64
	// epoch is the one that the shares are of.
	epoch int
	// elsewhere is what members use on other nodes.
	elsewhere map[share.Key]share.Use
	// unheard is the steady demand that nodes had when they went out of touch, which now looks like outside use.
	unheard forecast.Outlook
	// refused counts, by agent, the requests that this window had no quota for.
	refused map[string]int
}

func (p *pool) size() share.Size { return share.Size{Limit: p.Limit, Window: p.Length()} }

// bind fills in what a pool does not store.
func (p *pool) bind(s *state, resource string) {
	p.state, p.priority = s, func(agent string) int { return s.opts.Rules.Agent(agent).Priority }
	p.epoch = p.Epoch
	p.budgets.pool = p
	p.Bind(&s.Book, resource, s.opts.Provider.Window(resource))
	p.setRules(s.opts.Rules)
}

func (p *pool) setRules(rules *policy.Set) {
	p.keepBack = rules.KeepBack(p.Resource)
	p.budgets.set(rules.Budgets)
	p.Invalidate()
}

func (p *pool) advance(now time.Time) {
	p.Advance(now)
	for ; p.epoch < p.Epoch; p.epoch++ {
		p.Tally = budget.Tally{}
		p.NewWindow(p.Ended, p.size())
		p.refused = nil
	}
}

// charge books spending or, with negative units, a refund.
func (p *pool) charge(now time.Time, in *event.Intent, units float64) {
	p.Spend(p.size(), in, units)
	p.budgets.charge(now, budget.SpenderOf(in), units)
}

// land ends a flight whose answer charged cost to the pool billed, and returns what is already on that pool's books.
func (p *pool) land(now time.Time, in *event.Intent, f quota.Flight, billed *pool, cost float64) (booked float64) {
	if p != billed {
		cost = 0
	}
	switch p.Land(in, f, cost); {
	case f.Epoch != p.Epoch:
		// The window has forgotten the estimate, but a longer period has not.
		p.budgets.chargePeriods(now, f.Spender, -f.Cost)
		return 0
	case p != billed:
		p.charge(now, in, -f.Cost)
		return 0
	}
	return f.Cost
}

// observe takes in what an answer shows of the pool, which may be nothing.
func (p *pool) observe(now, sent time.Time, in *event.Intent, u *event.Usage, limits []event.Limits) {
	wouldShow := u.Outcome == event.Answered && u.Refusal == 0 && u.Status < 500 && u.Status != 401
	if in.Extra || len(in.Draws) > 0 {
		wouldShow = wouldShow && u.Status < 300 // model providers leave the limits out of most errors
	}
	switch {
	case len(limits) > 0:
		p.See(now, &quota.Reading{Limits: limits[0], Identity: in.Identity, Sent: sent, Date: u.Date, Cost: u.Cost})
	case in.Cost == 0 || u.Outcome == event.Unsent || u.Outcome == event.Moved:
	case len(p.Windows) == 0 && wouldShow:
		p.SeeNoLimits(now)
	default:
		p.Owe(now, u.Cost)
		p.Blind = p.Blind || health.Failed(u)
	}
}

// observeBucket takes in the limit headers of an answer whose body is still to come.
func (p *pool) observeBucket(now time.Time, in *event.Intent, u *event.Usage, limits []event.Limits) {
	f, flew := p.state.Flights[quota.FlightKey(in)]
	if !flew && p.Bucket != nil {
		f.Sent, f.Taken = now.Add(-u.Elapsed), p.Bucket.Taken
	}
	for i := range limits {
		if l := &limits[i]; l.Resource == p.Resource && l.Period > 0 && l.Limit > 0 {
			p.SeeBucket(now, l, f)
		}
	}
}

// noteShortage follows a verdict, or a hold, that was for want of quota.
func (p *pool) noteShortage(now time.Time, in *event.Intent, v *event.Verdict) {
	if v.Reason != event.RiskTooHigh && v.Rule != limitRule || v.Retry == event.RetryNever || v.Reason == event.ClientLeft {
		return
	}
	if p.GoShort(in, times.Later(now, v.RetryAt.UTC())); v.Decision == event.Deny && (len(p.refused) < maxRefused || p.refused[in.Agent] > 0) {
		if p.refused == nil {
			p.refused = map[string]int{}
		}
		p.refused[in.Agent]++
	}
}

// backOff follows a refusal for want of quota.
func (p *pool) backOff(now, sent time.Time, in *event.Intent, asked time.Duration) {
	switch {
	case asked > 0:
		p.Pause.Extend(now, sent, asked)
	case len(p.Windows) == 0 && p.Limit > 0 && !p.Pause.Recent(now):
		// The window had just ended by our reckoning: the clocks differ by a moment.
		p.Pause.Extend(now, sent, quota.ResetGrace)
	case len(p.Windows) == 0 || p.Remaining(now)-p.OutOfReach(in.Identity) >= max(1, in.Cost):
		// The headers do not explain the refusal, so they cannot say when it ends.
		if p.Pause.Extend(now, sent, 0); len(p.Windows) > 0 {
			p.Pause.EndBy(p.Refill(now))
		}
	}
}

// spendDirectly books what declared work spent past the proxy.
func (p *pool) spendDirectly(now time.Time, in *event.Intent, units float64) {
	if p.Invalidate(); units > 0 {
		p.charge(now, in, units)
		p.Owe(now, units)
	}
}

// spendOutside books what only the limit headers showed.
func (p *pool) spendOutside(now time.Time, u *event.Usage, limits []event.Limits) {
	p.Outside.Spread(now.Add(-u.Elapsed), now, p.Length(), u.Cost)
	for _, l := range limits {
		if w := p.Window(l.Reset); w != nil {
			w.Explain(now, u.Cost)
		}
	}
}

// unplaced is what is in flight for owners not yet known, who may be this one.
func (p *pool) unplaced() float64 {
	if p.state.opts.Unplaced == nil {
		return 0
	}
	return p.state.opts.Unplaced(p.Resource)
}

// divide brings the division and the forecast up to date, and returns the supply that they are for.
func (p *pool) divide(now time.Time) share.Supply {
	_, reserves, _ := p.budgets.reserves(now, nil)
	supply := share.Supply{Now: now, Size: p.size(), KeepBack: p.keepBack, Free: p.Free(now), Reserves: reserves, Version: p.Version,
		ToReset: p.ToReset(now), Unseen: now.Sub(p.Seen).Seconds(), Priority: p.priority}
	if w := p.Tightest(); w != nil {
		supply.OutsideUsed, supply.OutsideAtLeast = w.Outside(), p.unheard
	} else if p.Bucket != nil {
		supply.Free += p.Rate() * supply.ToReset
	}
	if p.Due(&supply) {
		p.Divide(&supply, p.useElsewhere(now))
		p.forecast = p.project(now, p.Division().Total, supply.Free)
		p.review(now)
	}
	return supply
}

// useElsewhere adds what reservations hold to their agents' use.
func (p *pool) useElsewhere(now time.Time) map[share.Key]share.Use {
	all := maps.Clone(p.elsewhere)
	p.state.Each(func(_ string, r *quota.Reservation) {
		if held := p.Held(now, r); held > 0 {
			if all == nil {
				all = map[share.Key]share.Use{}
			}
			key := share.Key{Name: share.Name(r.Spender.Agent), Urgency: max(r.Urgency, event.Background)}
			all[key] = all[key].Plus(share.Use{Agent: r.Spender.Agent, Used: held})
		}
	})
	return all
}

// status is the system's, as far as it bears on one pool.
func (p *pool) status(now time.Time, isolated bool) string {
	switch {
	case p.state.Outage.Down(now) || isolated:
		return api.Degraded
	case p.Warning:
		return api.Warning
	}
	return api.OK
}
