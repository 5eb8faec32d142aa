// Package event defines what ratelord records: intents, verdicts, usage, limits and notices.
package event

import (
	"math/bits"
	"time"
)

// Type is a set of event types. The bits are stored, so new ones go at the end.
type Type uint32

// The event types. A record's events are numbered in this order.
const (
	IntentSubmitted          Type = 1 << iota // Intent; Verdict if it is held
	IntentDecided                             // Intent, Verdict
	UsageObserved                             // Intent, Usage
	LimitsObserved                            // Intent, Usage, one of Limits
	LimitsPolled                              // Intent's Owner and Identity, Usage's Date, Limits
	ForecastComputed                          // Intent's Owner and Resource, Pool
	RiskAlert                                 // Intent's Owner and Resource, Pool, Notice
	PolicyStateChange                         // Intent's Owner and Resource, Notice with From and To
	PolicyUpdated                             // Notice with the old and new file's hash in From and To
	DriftDetected                             // Intent's Owner and Resource, Notice with Amount
	IdentityRegistered                        // Intent's Identity, Owner and Scope, Notice
	ProviderStateInitialized                  // Intent's Identity and Owner
	ProviderError                             // Intent, Notice
	IdentityRemoved                           // Intent's Identity
	OwnerLearned                              // Intent's Identity and Owner
	PolicyError                               // Notice: a file was refused, or a condition failed
	DaemonStarted                             // Notice
	OperatorAction                            // Intent's Agent and Resource, Notice
	AccessDenied                              // Intent's Agent and Run; Notice with the client in From, the cause in To
)

var typeNames = [...]string{
	"intent_submitted", "intent_decided", "usage_observed", "limits_observed", "limits_polled", "forecast_computed",
	"risk_alert", "policy_state_change", "policy_updated", "drift_detected", "identity_registered",
	"provider_state_initialized", "provider_error", "identity_removed", "owner_learned", "policy_error",
	"daemon_started", "operator_action", "access_denied",
}

// TypeNames lists every event type.
func TypeNames() []string { return append([]string(nil), typeNames[:]...) }

// ParseType finds a type by name.
func ParseType(name string) (Type, bool) {
	for i, known := range typeNames {
		if name == known {
			return 1 << i, true
		}
	}
	return 0, false
}

// String names the first type in the set.
func (t Type) String() string {
	if i := bits.TrailingZeros32(uint32(t)); i < len(typeNames) {
		return typeNames[i]
	}
	return "unknown"
}

// Has reports whether the set holds any of the given types.
func (t Type) Has(types Type) bool { return t&types != 0 }

// Count is the number of events in the set.
func (t Type) Count() int { return bits.OnesCount32(uint32(t)) }

// A Record is one or more events that happened together. Each type's comment says which parts it fills.
type Record struct {
	// Seq numbers the first event; the others follow on. The ledger sets it.
	Seq   uint64
	Time  time.Time
	Types Type

	// Intent is never nil.
	Intent  *Intent
	Verdict *Verdict
	Usage   *Usage
	Limits  []Limits
	Pool    *PoolState
	Notice  *Notice
}

// A Notice is the content of an event that is neither a decision nor a measurement.
type Notice struct {
	Message  string
	From, To string
	Amount   float64
	// Actor is who took an operator's action: the name of a secret, or "local" for the socket.
	Actor string
}
