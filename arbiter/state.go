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
	"github.com/ratelord/ratelord/internal/schema/event"
)

// An owner has at most maxPools. The rest share overflowPool.
const (
	maxPools     = 256
	overflowPool = "other"
)

type poolsByResource map[string]*pool

// state is what the records rebuild: it hands each record to the parts that it concerns. Its JSON form is the
// snapshot, so the names of the exported fields in it and in the parts are a stored format.
type state struct {
	quota.Book
	meter.Set
	modelCalls
	Pools poolsByResource
	// Pause stops everything, and WritePause the writes.
	Pause, WritePause health.Pause
	Narrow            health.Narrow `json:",omitempty"`
	Outage            health.Outage
	Periods           budget.Periods `json:",omitempty"`

	opts *Options
	// api is what the policy file says of the owner's host.
	api *policy.API
	// acrossOwners are the budgets that other accounts spend too.
	acrossOwners []*policy.Budget
	// remotePeriods sums the other nodes' Periods.
	remotePeriods budget.Periods
	// joined says that other nodes may be spending too.
	joined bool
	// Scratch space, which saves allocating on every request.
	record  event.Record
	charges []event.Charge
}

func (s *state) setRules(rules *policy.Set) {
	s.opts.Rules = rules
	s.api = rules.APIOf(s.opts.Owner)
	for _, p := range s.Pools {
		p.setRules(rules)
	}
	s.setAcrossOwners(rules)
}

// forget drops what has run out.
func (s *state) forget(now time.Time) {
	s.ForgetEnded(now)
	s.Periods.Forget(now)
	s.forgetCalls(now)
	s.Forget(now)
	s.Narrow.Forget(now)
}

// pool returns a pool as it stands at now.
func (s *state) pool(now time.Time, resource string) *pool {
	p := s.Pools[resource]
	if p == nil {
		if len(s.Pools) >= maxPools && resource != overflowPool && !s.dropUnusedPool(now) {
			return s.pool(now, overflowPool)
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

// secondaryLimits is a catalog of pools whose provider limits the pace of calls as well.
type secondaryLimits interface {
	// Charges appends what an intent counts towards those limits.
	Charges(charges []event.Charge, limits *policy.Secondary, in *event.Intent) []event.Charge
}

// chargesOf returns a slice that the next call reuses.
func (s *state) chargesOf(in *event.Intent) []event.Charge {
	if in.Shared || in.Declared {
		return nil
	}
	s.charges = typedCharges(s.charges[:0], s.api, in)
	if limits, has := s.opts.Pools.(secondaryLimits); has && s.opts.Rules.Secondary.Enabled {
		s.charges = limits.Charges(s.charges, &s.opts.Rules.Secondary, in)
	}
	return s.charges
}

// partFor returns a request as the records of one pool show it: itself for its own pool, and else an Extra copy.
func partFor(in *event.Intent, resource string) *event.Intent {
	if resource == in.Resource {
		return in
	}
	part := *in
	part.Resource = resource
	part.Cost = in.Cost * in.Draws[resource]
	part.Draws = nil
	part.Extra = true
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
	s.emit(now, event.Record{
		Types: types, Intent: &event.Intent{Owner: s.opts.Owner, Resource: resource}, Pool: pool, Notice: notice,
	})
}
