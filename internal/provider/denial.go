package provider

import (
	"cmp"
	"fmt"

	"github.com/ratelord/ratelord/internal/schema/event"
)

var reasons = map[string]string{
	event.HardLimitReached:    "the rate limit has no room for it",
	event.DeferUntilReset:     "it has to wait for the rate limit to refill",
	event.RiskTooHigh:         "the agent is past its share of the rate limit",
	event.PolicyViolation:     "a rule forbids it",
	event.PolicyWait:          "a rule makes it wait",
	event.BudgetExhausted:     "the caller's budget is used up",
	event.SecondaryLimit:      "the provider would refuse it at this pace",
	event.ProviderUnavailable: "the provider is failing",
	event.AwaitingAnswers:     "earlier requests have yet to be answered",
	event.QueueFull:           "too many requests are being held",
	event.ShuttingDown:        "the proxy is shutting down",
	event.OperatorPaused:      "an operator paused this agent",
}

// DescribeDenial says in a sentence or two why a request was refused. The names in it are as callers gave them.
func DescribeDenial(in *event.Intent, v *event.Verdict) string {
	resource := in.Resource
	if len(v.Pools) > 0 {
		resource = cmp.Or(v.Pools[0].Resource, resource)
	}
	message := fmt.Sprintf("ratelord refused this request: %s (pool %s", cmp.Or(reasons[v.Reason], v.Reason), resource)
	if v.Rule != "" {
		message += ", rule " + v.Rule
	}
	if v.Why != "" {
		return message + "). " + v.Why
	}
	return message + ")."
}
