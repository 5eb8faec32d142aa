package api

import "time"

// DefaultUrgency asks for that of the agent's entry in the policy file.
const DefaultUrgency = "default"

// IntentRequest is the body of POST /intent.
type IntentRequest struct {
	Agent    string `json:"agent_id"`
	Identity string `json:"identity_id"`
	Workload string `json:"workload_id"`
	Scope    string `json:"scope_id"`
	Urgency  string `json:"urgency"`
	// ExpectedCost is in the workload's units. Without it the workload's learnt average is used.
	ExpectedCost *float64 `json:"expected_cost,omitempty"`
	// MinCost lets the daemon set aside less than ExpectedCost, down to this, rather than deny the intent.
	MinCost *float64 `json:"min_cost,omitempty"`
	// DurationHint is the seconds after which what is left returns to the pool.
	DurationHint *float64 `json:"duration_hint,omitempty"`
	// Pools replaces the workload's entry in the policy file: what one unit takes from each resource.
	Pools map[string]float64 `json:"pools,omitempty"`
	// Renews makes this a keep-alive: the named intent lasts another DurationHint and gains ExpectedCost, if given.
	Renews string `json:"renews,omitempty"`
}

// IntentVerdict is what POST /intent returns.
type IntentVerdict struct {
	// IntentID is the renewed intent's own id in the answer to a keep-alive.
	IntentID      string        `json:"intent_id"`
	Decision      string        `json:"decision"`
	Modifications Modifications `json:"modifications"`
	Reason        string        `json:"reason,omitempty"`
	Rule          string        `json:"rule,omitempty"`
	// Remedy says what would have let the intent through at once.
	Remedy string `json:"remedy,omitempty"`
	// Advice names an idle pool that could do the work of one that is at risk.
	Advice string `json:"advice,omitempty"`
	// RetryAt is absent from a denial that is final.
	RetryAt   *time.Time `json:"retry_at,omitempty"`
	RiskScore float64    `json:"risk_score"`
	ExpiresAt *time.Time `json:"expires_at,omitempty"`
}

// Modifications are what an agent must do before it acts.
type Modifications struct {
	WaitSeconds    float64 `json:"wait_seconds"`
	IdentitySwitch string  `json:"identity_switch,omitempty"`
	// CostAdjustment is what was set aside less ExpectedCost: the agent must do that much less. It is 0 without
	// MinCost.
	CostAdjustment float64 `json:"cost_adjustment"`
}

// UsageRequest is the body of POST /usage.
type UsageRequest struct {
	IntentID string `json:"intent_id"`
	// Cost is all that the work spent, in the workload's units, whether through the proxy or not.
	Cost *float64 `json:"cost"`
}
