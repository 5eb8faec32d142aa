package event

import "strings"

// reasonWords has each reason in plain words: as the cause of a verdict, and as what a held request waits for.
var reasonWords = map[string]struct{ because, waitsFor string }{
	HardLimitReached:    {"the pool had too little quota left", "the provider's limit to allow it"},
	DeferUntilReset:     {"it had to wait for the pool's reset", "its quota or budget to be renewed"},
	RiskTooHigh:         {"the pool was likely to run dry before its reset", "its turn, as quota is running low"},
	PolicyViolation:     {because: "a rule in the policy file forbids it"},
	PolicyWait:          {"a rule in the policy file imposes a wait", "a delay that the policy file sets"},
	BudgetExhausted:     {"a cap was reached, or what is left is reserved for others", "room in its budget"},
	SecondaryLimit:      {"one of the provider's limits on pace was reached", "the provider to take calls again"},
	ProviderUnavailable: {"the provider was failing", "the provider to recover"},
	AwaitingAnswers:     {"it waited for earlier answers to show what was left", "earlier calls to be answered"},
	QueueFull:           {because: "too many requests were waiting already"},
	ShuttingDown:        {because: "the daemon was stopping"},
	ClientLeft:          {because: "the client hung up before its turn"},
	IdentitySwitched:    {because: "it was moved to a fallback identity"},
	OperatorPaused:      {"an operator paused the agent", "an operator's pause to end"},
	ServedStale:         {because: "a recent copy was served in place of a wait"},
}

// Because gives a verdict's reason as a clause, such as "the provider was failing".
func Because(reason string) string {
	if words := reasonWords[reason].because; words != "" {
		return words
	}
	return strings.ReplaceAll(reason, "_", " ") // of a later release
}

// WaitsFor gives a hold's reason as what follows "waiting for", such as "the provider to recover".
func WaitsFor(reason string) string {
	if words := reasonWords[reason].waitsFor; words != "" {
		return words
	}
	return "its turn"
}
