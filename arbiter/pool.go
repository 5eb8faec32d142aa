package arbiter

import (
	"maps"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/pools"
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
	// Budgets are those that cover it.
	Budgets []*policy.Budget `json:"-"`

	state    *state
	spec     pools.Spec
	budgets  poolBudgets
	priority func(agent string) int
	keepBack float64
	typed    policy.Rate
	// epoch is the one that the shares are of.
	epoch int
	// elsewhere is what members use on other nodes.
	elsewhere map[share.Key]share.Use
	peers     poolPeers
	// refused counts, by agent, the requests that this window had no quota for.
	refused map[string]int
}

func (p *pool) size() share.Size { return share.Size{Limit: p.Limit, Window: p.Length()} }

// bind fills in what a pool does not store.
func (p *pool) bind(s *state, resource string) {
	p.state = s
	p.priority = func(agent string) int { return s.opts.Rules.Agent(agent).Priority }
	p.epoch = p.Epoch
	p.budgets.pool = p
	p.spec = s.opts.Pools.Spec(resource)
	p.Bind(&s.Book, resource, p.spec.Period)
	p.setRules(s.opts.Rules)
}

func (p *pool) setRules(rules *policy.Set) {
	p.keepBack = rules.KeepBack(p.Resource)
	p.typed = typedLimit(rules.APIOf(p.state.opts.Owner), p.Resource)
	p.Retype(p.typed)
	p.budgets.set(rules.Budgets)
	p.Invalidate()
}

func (p *pool) advance(now time.Time) {
	p.Advance(now)
	if !p.Pause.Lifted.IsZero() {
		p.ResumeGuess(p.Pause.Until)
	}
	for ; p.epoch < p.Epoch; p.epoch++ {
		p.Tally = budget.Tally{}
		p.NewWindow(p.Ended, p.size())
		p.refused = nil
	}
}

// charge books spending or, with negative units, a refund.
func (p *pool) charge(now time.Time, in *event.Intent, units float64) {
	p.Spend(p.size(), in, units)
	p.budgets.charge(now, policy.SpenderOf(in), units)
}

// windowUsed reports whether a window is open of which anyone has spent anything.
func (p *pool) windowUsed() bool {
	w := p.Tightest()
	return w != nil && w.Used > 0
}

// reserve puts a request in flight, and charges its estimate.
func (p *pool) reserve(now time.Time, in *event.Intent, exempt bool) {
	p.Reserve(now, in, exempt)
	if in.Cost > 0 {
		p.charge(now, in, in.Cost)
	}
}

// settle puts what a request took from the pool in place of its estimate.
func (p *pool) settle(now time.Time, in *event.Intent, u *event.Usage, f quota.Flight, flew bool) {
	unpaid := u.Cost
	if flew {
		unpaid -= p.state.pool(now, f.Resource).endFlight(now, in, f, p, u.Cost)
	}
	if unpaid != 0 {
		p.charge(now, in, unpaid)
	}
	if in.LikelyFree && u.Cost > 0 {
		p.Ask(now, p.size(), in, u.Cost)
	} else if u.Cost > 0 && in.Reservation == "" {
		p.Paid(in)
	}

	missed := !f.Seen && in.Cost > 0 && u.Outcome != event.Unsent && u.Outcome != event.Moved
	if p.spec.Learns {
		defer p.learn(now, u, f)
	}
	if missed && p.typed.Calls > 0 && (p.Typed || !p.Counted()) {
		p.CountTyped(now, p.typed, f, u.Cost)
		return
	}
	if missed && p.showsNoLimits(u) {
		p.SeeNoLimits(now)
		return
	}
	if p.spec.Estimated {
		p.SettleEstimate(now, f, u.Cost, !missed)
	} else {
		p.Settle(now, f.Cost, u.Cost, !missed)
	}
	if missed && health.Failed(u) {
		p.Blind = true
	}
}

// endFlight ends one whose answer charged cost to the pool billed, and returns what that pool has been charged for it.
func (p *pool) endFlight(now time.Time, in *event.Intent, f quota.Flight, billed *pool, cost float64) (paid float64) {
	if p != billed {
		cost = 0
	}
	p.EndFlight(in, f, cost)
	switch {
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

// showsNoLimits reports whether an answer would have shown the pool's limits, were there any, and none are known.
func (p *pool) showsNoLimits(u *event.Usage) bool {
	const unauthorized = 401 // such an answer is not about the owner
	if p.Counted() || u.Outcome != event.Answered || u.Refusal != 0 {
		return false
	}
	return u.Status < 300 || p.spec.HeadersOnErrors && u.Status < 500 && u.Status != unauthorized
}

// noteShortage follows a verdict, or a hold, that was for want of quota.
func (p *pool) noteShortage(now time.Time, in *event.Intent, v *event.Verdict) {
	short := v.Reason == event.RiskTooHigh || v.Rule == limitRule
	if !short || v.Retry == event.RetryNever || v.Reason == event.ClientLeft {
		return
	}
	p.GoShort(in, times.Later(now, v.RetryAt.UTC()))
	if v.Decision == event.Deny && (len(p.refused) < maxRefused || p.refused[in.Agent] > 0) {
		if p.refused == nil {
			p.refused = map[string]int{}
		}
		p.refused[in.Agent]++
	}
}

func (p *pool) backOff() health.BackOff {
	return health.BackOff{Cover: health.Cover{Reach: event.CoversPool, Name: p.Resource}, Pause: &p.Pause}
}

// pauseIfUnexplained follows a refusal that names no wait. None is needed if the headers show an empty window.
func (p *pool) pauseIfUnexplained(now, sent time.Time, in *event.Intent) {
	switch {
	case p.Guess != nil: // its bucket holds the calls back
	case len(p.Windows) == 0 && p.Limit > 0 && !p.Pause.Recent(now):
		// The window had just ended by our reckoning: the clocks differ by a moment.
		p.Pause.Extend(now, sent, quota.ResetGrace)
	case len(p.Windows) == 0 || p.Remaining(now)-p.OutOfReach(in.Identity) >= max(1, in.Cost):
		// The headers do not explain the refusal, so they cannot say when it ends.
		p.Pause.Extend(now, sent, 0)
		if len(p.Windows) > 0 {
			p.Pause.EndBy(p.Refill(now))
		}
	}
}

// spendDirectly books what declared work spent past the proxy.
func (p *pool) spendDirectly(now time.Time, in *event.Intent, units float64) {
	p.Invalidate()
	if units > 0 {
		p.charge(now, in, units)
		p.Settle(now, 0, units, false)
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

// unattributed is what is in flight for owners not yet known, who may be this one.
func (p *pool) unattributed() float64 {
	if p.state.opts.Unplaced == nil || !p.spec.Main && !p.spec.Learns {
		return 0
	}
	return p.state.opts.Unplaced(p.Resource)
}

// divide brings the division and the forecast up to date, and returns the supply that they are for.
func (p *pool) divide(now time.Time) share.Supply {
	_, reserves, _ := p.budgets.reserves(now, nil)
	supply := share.Supply{
		Now: now, Size: p.size(), Free: p.Free(now), Reserves: reserves, KeepBack: p.keepBack,
		ToReset: p.ToReset(now), Unseen: now.Sub(p.Seen).Seconds(), Version: p.Version, Priority: p.priority,
		Grace: p.Grace().Seconds(),
	}
	if w := p.Tightest(); w != nil {
		supply.OutsideUsed = w.Outside()
		supply.OutsideAtLeast = p.peers.Unheard
	} else if p.Refills() {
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
