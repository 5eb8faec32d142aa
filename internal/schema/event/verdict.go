package event

import "time"

// Decisions.
const (
	Approve  = "approve"
	Modified = "approve_with_modifications"
	Deny     = "deny"
)

// Reasons for anything but a plain approval.
const (
	HardLimitReached    = "hard_limit_reached"
	DeferUntilReset     = "defer_until_reset"
	RiskTooHigh         = "risk_too_high"
	PolicyViolation     = "policy_violation"
	PolicyWait          = "policy_wait"
	BudgetExhausted     = "budget_exhausted"
	SecondaryLimit      = "secondary_limit"
	ProviderUnavailable = "provider_unavailable"
	AwaitingAnswers     = "awaiting_answers"
	QueueFull           = "queue_full"
	ShuttingDown        = "shutting_down"
	ClientLeft          = "client_left"
	IdentitySwitched    = "identity_switched"
	OperatorPaused      = "operator_paused"
	ServedStale         = "served_stale"
)

// Retry says when a denied intent may come back.
type Retry uint8

// The three shapes of a refusal.
const (
	RetryShortly Retry = iota + 1
	RetryAfterReset
	RetryNever
)

// A Verdict is the decision on an intent, with all that is needed to explain it.
// A record that holds IntentSubmitted alone carries one with no Decision: why the intent is being held, and in
// RetryAt its expected turn.
type Verdict struct {
	Decision string
	Reason   string
	// Rule is the policy/rule, budget or limit that decided.
	Rule string
	// Wait is how long the intent was held or, if it was declared, must still wait.
	Wait time.Duration

	Retry   Retry
	RetryAt time.Time

	// Switch names the identity to use instead of the caller's.
	Switch string
	// Stale says to serve the offered copy. Nothing is sent, and no Usage is owed.
	Stale bool
	// Shadow says that the verdict is only recorded: the request is sent at once, whatever Decision says.
	Shadow bool

	// Risk is the probability that the pool runs dry before its reset, with this intent added.
	Risk float64
	// AddedRisk is the part of Risk that is due to this intent.
	AddedRisk float64
	// Class is how pacing treats the agent, where a rule asks for fair shares.
	Class string
	// Shadowed lists what each policy or budget in shadow would have done, as "RULE action". The actions are a rule's.
	Shadowed []string
	// Pools holds each pool that the intent touches as it stood. The one that decided comes first.
	Pools []PoolState
	// Matched lists each rule whose condition held, as "policy/rule action".
	Matched []string
	// Remedy says what would have let the intent through at once.
	Remedy string
	// Why says in a sentence why the agent is paced, if it is. It is the same on every try, since a refusal quotes it.
	Why string
	// Advice names, in a sentence, another pool that could serve the work.
	Advice string
}

// Sends reports whether the request goes upstream, and so whether a Usage is owed.
func (v *Verdict) Sends() bool { return v.Shadow || v.Decision != Deny && !v.Stale }

// PoolState is a pool at one moment. Limit is 0 while the pool is unknown or unmetered.
type PoolState struct {
	Resource  string
	Limit     float64
	Remaining float64
	// Committed is the part of Remaining that is in flight or reserved.
	Committed float64
	// Reset is on this machine's clock.
	Reset    time.Time
	Forecast Forecast
}

// A Forecast says when a pool runs dry. Times are seconds from its record's time, +Inf for never.
type Forecast struct {
	BurnRate    float64 // demand, in units a second
	BurnStdDev  float64
	P50         float64
	P90         float64
	P99         float64
	PExhaustion float64
}
