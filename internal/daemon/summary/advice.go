package summary

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Risky is the chance of running dry from which a pool is at risk.
const Risky = 0.5

// idleRisk is the chance below which a pool can take on another's work.
const idleRisk = 0.05

// IntentAdvice says that declared work could move to the other protocol, if a pool that it draws on is at risk or too
// low for it. owned are its owner's pools.
func IntentAdvice(owned []api.Pool, draws map[string]float64, cost float64) string {
	for _, resource := range slices.Sorted(maps.Keys(draws)) {
		if words := advice(owned, resource, cost*draws[resource]); words != "" {
			return words
		}
	}
	return ""
}

// advice is "" unless the resource is at risk, or lacks the units wanted, and its alternative is idle.
func advice(owned []api.Pool, resource string, wanted float64) string {
	find := func(resource string) *api.Pool {
		if i := slices.IndexFunc(owned, func(p api.Pool) bool { return p.Resource == resource }); i >= 0 {
			return &owned[i]
		}
		return nil
	}
	p, other := find(resource), pools.Describe(resource).Alternative
	if p == nil || other == "" || strings.HasPrefix(p.Owner, event.Anonymous) { // the alternative needs a token
		return ""
	}
	tooLow := p.Limit > 0 && wanted > 0 && wanted > p.Remaining-p.Reserved
	if !atRisk(p) && !tooLow {
		return ""
	}
	spare, protocol := find(other), pools.Describe(other).Protocol
	if spare == nil { // a pool is listed once it is used
		return fmt.Sprintf("%s is unused, so move work to %s", other, protocol)
	}
	free := spare.Remaining - spare.Reserved
	if spare.Limit > 0 && !atRisk(spare) && spare.Forecast.PExhaustion < idleRisk && free >= spare.Limit/2 {
		return fmt.Sprintf("%s has %.0f to spare, so move work to %s", other, free, protocol)
	}
	return ""
}

func atRisk(p *api.Pool) bool {
	return p.State == api.Pacing || p.State == api.Empty || p.Forecast.PExhaustion >= Risky
}
