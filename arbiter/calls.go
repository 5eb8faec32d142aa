package arbiter

import (
	"maps"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/price"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// A status names so many models that have no price, for so long after their last call.
	maxUnpriced    = 16
	unpricedMemory = 24 * time.Hour
)

// modelCalls is the part of the state that only calls to models use.
type modelCalls struct {
	// Calls are those in flight, by their intent's id. What each costs is known only when it ends.
	Calls map[string]*event.Intent `json:",omitempty"`
	// Runs is what those with a cap of their own have spent.
	Runs budget.Periods `json:",omitempty"`
	// Unpriced is by the model's name.
	Unpriced map[string]unpriced `json:",omitempty"`
}

type unpriced struct {
	Provider string
	Last     time.Time
}

func newModelCalls() modelCalls {
	return modelCalls{Calls: map[string]*event.Intent{}, Runs: budget.Periods{}, Unpriced: map[string]unpriced{}}
}

func (m *modelCalls) forgetCalls(now time.Time) {
	m.Runs.Forget(now)
	maps.DeleteFunc(m.Unpriced, func(_ string, u unpriced) bool { return now.Sub(u.Last) > unpricedMemory })
}

// beginCall puts a model call in flight. It does nothing for any other request.
func (m *modelCalls) beginCall(in *event.Intent) {
	if in.Model != nil {
		call := *in
		call.Estimate = nil
		m.Calls[in.ID] = &call
	}
}

// endCall charges a model call's price.
func (s *state) endCall(now time.Time, in *event.Intent, u *event.Usage) {
	if in.Model == nil || in.Extra {
		return
	}
	delete(s.Calls, in.ID)
	if u.Price.USD > 0 && !event.PlanPays(in.Model, u.Model) {
		s.chargePrice(now, in, u.Price.USD)
	}
	if _, known := s.Unpriced[in.Model.Name]; u.Price.Guessed && (known || len(s.Unpriced) < maxUnpriced) {
		s.Unpriced[in.Model.Name] = unpriced{in.Model.Provider, now}
	}
}

// adoptCall keeps a call's bound set aside while it passes from the account that admitted it to its true owner's.
func (s *state) adoptCall(in *event.Intent) {
	if in.Model != nil && s.Calls[in.ID] == nil {
		s.beginCall(in)
		s.reportTotalsOf(in)
	}
}

// abandonCalls ends those in flight whose answers are lost.
func (a *Account) abandonCalls(now time.Time, lost func(id string) bool) {
	for _, id := range sortedKeys(a.state.Calls) {
		if !lost(id) {
			continue
		}
		in := a.state.Calls[id]
		u := event.Usage{Outcome: event.Abandoned, Cost: in.Cost}
		a.state.price(now, in, &u)
		a.recordAnswer(now, event.UsageObserved, in, &u, nil)
	}
}

// bound works out the most that a model call can cost.
func (s *state) bound(now time.Time, in *event.Intent) {
	if in.Model != nil {
		in.Model.Bound = s.opts.Rules.Prices.Bound(now, in.Model)
	}
}

// price completes a model call's usage. One that was sent and never answered is taken to have used what was likely.
func (s *state) price(now time.Time, in *event.Intent, u *event.Usage) {
	if in.Model == nil {
		return
	}
	if u.Model == nil && u.Cost > 0 && (u.Outcome == event.Lost || u.Outcome == event.Abandoned) {
		u.Model = &in.Model.Likely
		u.Estimated = true
	}
	if u.Model != nil {
		u.Price = s.opts.Rules.Prices.Of(now, in.Model, u.Model)
	}
}

// pending is the most that this owner's calls in flight may yet add to what a budget has been charged.
func (s *state) pending(b *policy.Budget) (sum float64) {
	for _, in := range s.Calls {
		sum += s.most(in, b)
		if b.USD || !policy.SpenderOf(in).Under(b) {
			continue
		}
		for draw := range in.EachDraw {
			if b.CoversPool(draw.Pool) {
				sum -= s.Flights[quota.FlightKey(partFor(in, draw.Pool))].Cost
			}
		}
	}
	return max(0, sum)
}

// most is all that a model call can take of a budget.
func (s *state) most(in *event.Intent, b *policy.Budget) (sum float64) {
	switch {
	case !policy.SpenderOf(in).Under(b):
		return 0
	case b.OfRun() && policy.RunBudget(in.Run, in.Model.RunCap).Key != b.Key:
		return 0
	case b.CoversPrice(in) && !in.Model.Subscription:
		return float64(in.Model.Bound)
	}
	for draw := range in.EachDraw {
		if b.CoversPool(draw.Pool) {
			sum += max(draw.Units, mostOf(&in.Model.Most, s.opts.Pools.Spec(draw.Pool).Unit))
		}
	}
	return sum
}

func mostOf(use *event.ModelUse, unit pools.Unit) float64 {
	switch unit {
	case pools.InputTokens:
		return float64(use.Prompt())
	case pools.OutputTokens:
		return float64(use.Output)
	case pools.Tokens:
		return float64(use.Prompt() + use.Output)
	}
	return 0
}

// Unpriced has a sentence on each model that was called lately and has no price.
func (a *Account) Unpriced(now time.Time) (notes []string) {
	for _, name := range sortedKeys(a.state.Unpriced) {
		call := &event.ModelCall{Provider: a.state.Unpriced[name].Provider, Name: name}
		if a.opts.Rules.Prices.Of(now, call, &call.Likely).Guessed { // a reload may have given it one
			notes = append(notes, price.Unpriced(call.Provider, name))
		}
	}
	return notes
}
