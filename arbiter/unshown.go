package arbiter

import (
	"cmp"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// learn follows a settled call, in a pool whose limit may have to be guessed.
func (p *pool) learn(now time.Time, u *event.Usage, f quota.Flight) {
	if u.Refusal == event.RefusedPace && u.Covers == event.CoversPool {
		covered := p.state.pool(now, cmp.Or(u.CoveredPool, p.Resource))
		if covered.Guess != nil || !covered.Counted() {
			covered.LearnRefusal(now, f.Sent, u.RetryAfter, &p.Pool)
		}
	} else if u.Outcome == event.Answered && u.Cost > 0 {
		p.CountServed(now)
	}
}

// typedLimit is the longest of the limits that the policy file puts on a pool, or zero.
func typedLimit(api *policy.API, resource string) policy.Rate {
	limits := api.LimitsOfPool(resource)
	if resource == string(pools.Requests) {
		limits = api.Limits
	}
	if len(limits) == 0 {
		return policy.Rate{}
	}
	return limits[len(limits)-1]
}
