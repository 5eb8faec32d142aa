package arbiter

import (
	"math"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// A typed limit is kept for a little longer than its period, since calls do not all take as long to arrive.
	typedSlack = 0.04
	// mostSteps is how finely a second's worth of calls is spread. Timers are too coarse for more.
	mostSteps = 50
)

// typedCharges appends what a request counts towards the limits under `apis` in the policy file.
func typedCharges(charges []event.Charge, api *policy.API, in *event.Intent) []event.Charge {
	charges = appendRates(charges, api.Limits, "")
	return appendRates(charges, api.LimitsOfPool(in.Resource), in.Resource)
}

func appendRates(charges []event.Charge, limits []policy.Rate, pool string) []event.Charge {
	for _, limit := range limits {
		charge := event.Charge{
			Name: "apis/" + limit.Period.String(), Key: pool, Rule: "apis/" + limit.String(),
			Limit: limit.Calls, Span: limit.Period, Units: 1,
		}
		if limit.Period == time.Second {
			charge.Even = true
			charge.Limit = math.Ceil(limit.Calls / mostSteps)
			charge.Span /= time.Duration(limit.Calls / charge.Limit)
		}
		charge.Slack = min(time.Second, time.Duration(typedSlack*float64(charge.Span)))
		charges = append(charges, charge)
	}
	return charges
}
