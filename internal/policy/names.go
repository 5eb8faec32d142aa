package policy

import (
	"math"
	"strings"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// boundless is the limit and remainder that conditions see of an unknown pool. Infinity would not do: it cannot be
// divided by itself.
const boundless = 1e12

// fillUnknowns makes an unknown pool look full and safe, and a stale one doomed to all but urgent work.
func (t *trial) fillUnknowns() {
	t.Remaining = max(t.Remaining, 0)
	switch never := math.Inf(1); {
	case t.Limit <= 0:
		t.Limit = boundless
		t.Remaining = boundless
		t.PUrgentExhaustion = 0
		t.TargetShare = boundless
		t.Forecast = event.Forecast{P50: never, P90: never, P99: never}
	case t.Stale && t.Intent.Urgency != event.High:
		t.Forecast.PExhaustion = 1
	}
}

// names is all that a condition can mention.
var names = map[string]term{
	"risk.p_exhaustion":        fraction(func(t *trial) float64 { return t.Forecast.PExhaustion }),
	"risk.p_urgent_exhaustion": fraction(func(t *trial) float64 { return t.PUrgentExhaustion }),
	"risk.p99_exhaustion_before_reset": truth(func(t *trial) bool {
		return t.Forecast.P99 < t.SecondsToReset || t.Forecast.PExhaustion == 1
	}),
	"risk.level":     ranked(riskLevel, "low", "medium", "high", "critical"),
	"tte.p50":        number(func(t *trial) float64 { return t.Forecast.P50 }),
	"tte.p90":        number(func(t *trial) float64 { return t.Forecast.P90 }),
	"tte.p99":        number(func(t *trial) float64 { return t.Forecast.P99 }),
	"margin.seconds": number(func(t *trial) float64 { return t.Forecast.P99 - t.SecondsToReset }),

	"agent.id":              words(func(t *trial) string { return t.Intent.Agent }, nil),
	"agent.role":            role,
	"role":                  role,
	"agent.env":             words(func(t *trial) string { return t.Agent.Env }, strings.ToLower),
	"agent.priority":        number(func(t *trial) float64 { return float64(t.Agent.Priority) }),
	"agent.burn_rate":       number(func(t *trial) float64 { return t.AgentBurnRate }),
	"agent.burn_rate_share": number(func(t *trial) float64 { return t.AgentBurnRate * t.WindowSeconds / t.Limit }),

	"identity.id":              words(func(t *trial) string { return t.Intent.Identity }, nil),
	"identity.burn_rate":       number(func(t *trial) float64 { return t.IdentityBurnRate }),
	"identity.burn_rate_share": number(func(t *trial) float64 { return t.IdentityBurnRate * t.WindowSeconds / t.Limit }),
	"target_share":             number(func(t *trial) float64 { return t.TargetShare }),

	"pool.name": {text: func(t *trial) string { return strings.ToLower(t.Resource) },
		fold: strings.ToLower, isPool: true},
	"pool.limit":             number(func(t *trial) float64 { return t.Limit }),
	"pool.remaining":         number(func(t *trial) float64 { return t.Remaining }),
	"pool.remaining_percent": number(func(t *trial) float64 { return 100 * t.Remaining / t.Limit }),
	"pool.utilization":       fraction(func(t *trial) float64 { return (t.Limit - t.Remaining) / t.Limit }),
	"pool.is_resetting": truth(func(t *trial) bool {
		return t.Limit != boundless &&
			t.SecondsToReset <= t.WindowSeconds/60
	}),

	"time.now":               number(unixNow),
	"time.seconds_to_reset":  number(func(t *trial) float64 { return t.SecondsToReset }),
	"time.is_business_hours": truth(func(t *trial) bool { return t.hours.include(t.Now) }),
	"forecast.as_of":         number(func(t *trial) float64 { return unixNow(t) - t.SecondsUnheard }),
	"forecast.is_stale":      truth(func(t *trial) bool { return t.Stale }),
	"stale_threshold":        number(func(t *trial) float64 { return t.StaleSeconds }),

	"system.status": status,
	"system_status": status,

	"intent.urgency":   urgency,
	"urgency":          urgency,
	"intent.workload":  words(func(t *trial) string { return t.Intent.Workload }, nil),
	"intent.scope":     words(func(t *trial) string { return strings.ToLower(t.Intent.Scope) }, strings.ToLower),
	"intent.cost":      number(func(t *trial) float64 { return t.Cost }),
	"request.method":   words(func(t *trial) string { return t.Intent.Method }, strings.ToUpper),
	"request.path":     words(func(t *trial) string { return t.Intent.Path }, nil),
	"request.is_write": truth(func(t *trial) bool { return t.Intent.Write }),
}

var (
	role    = words(func(t *trial) string { return t.Agent.Role }, strings.ToLower)
	status  = ranked(statusRank, "ok", "warning", "degraded")
	urgency = ranked(urgencyRank, "background", "normal", "high")
)

func unixNow(t *trial) float64 { return float64(t.Now.UnixMilli()) / 1000 }

func riskLevel(t *trial) float64 {
	switch p := t.Forecast.PExhaustion; {
	case p > 0.99:
		return 3
	case p >= 0.5:
		return 2
	case p >= 0.2:
		return 1
	}
	return 0
}

func statusRank(t *trial) float64 {
	switch t.Status {
	case "warning":
		return 1
	case "degraded":
		return 2
	}
	return 0
}

func urgencyRank(t *trial) float64 {
	switch t.Intent.Urgency {
	case event.Background:
		return 0
	case event.High:
		return 2
	}
	return 1
}
