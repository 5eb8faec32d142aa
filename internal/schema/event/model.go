package event

// Tokens are a model call's, by kind. The kinds do not overlap, whatever way the provider counts them, except that
// Reasoning is a part of Output.
type Tokens struct {
	// Input was neither read from the prompt cache nor written to it.
	Input int64
	// CacheWrite is kept for the usual time, and CacheWrite1h for an hour.
	CacheRead, CacheWrite, CacheWrite1h int64
	Output, Reasoning                   int64
}

// Prompt is all of the input, cached or not.
func (t Tokens) Prompt() int64 { return t.Input + t.CacheRead + t.CacheWrite + t.CacheWrite1h }

// Plus adds kind to kind.
func (t Tokens) Plus(other Tokens) Tokens {
	t.Input += other.Input
	t.CacheRead += other.CacheRead
	t.CacheWrite += other.CacheWrite
	t.CacheWrite1h += other.CacheWrite1h
	t.Output += other.Output
	t.Reasoning += other.Reasoning
	return t
}

// ModelUse is all that a model call's price depends on.
type ModelUse struct {
	Tokens
	// Model is the one that answered, where that is not the one that was asked for.
	Model string
	// Tier is the provider's word for a speed with prices of its own, such as flex, priority, batch or fast.
	Tier string
	// Region is where the model had to run, such as us.
	Region string
	// WebSearches are charged by the piece.
	WebSearches int64
	// Metered says that the answer showed money to pay for a call that had looked like a subscription's.
	Metered bool
}

// A ModelCall is what a request to a model says of itself.
type ModelCall struct {
	// Provider is the name of the provider whose prices apply, and Name the model's.
	Provider, Name string
	// Subscription says that a plan pays for the call, so that its price is only what it would have cost.
	Subscription bool
	// Session and Subagent are what the agent calls them in its headers.
	Session, Subagent string
	// Likely is what it is expected to use. Most is the worst case, with all input counted as the dearest kind that it
	// can be.
	Likely, Most ModelUse
	// Bound is the price of Most, which the arbiter sets. It is what a call in flight holds of a budget in dollars.
	Bound USD
	// RunCap, if above 0, is what the call's run has allowed itself in all.
	RunCap USD
}

// PlanPays reports whether a subscription paid for what a call used, so that no money did.
func PlanPays(call *ModelCall, use *ModelUse) bool {
	return call.Subscription && (use == nil || !use.Metered)
}

// A Price is what a model call cost, by the prices in force when it ended.
type Price struct {
	USD USD
	// CacheSaved is how much more the call would have cost with no prompt cache. Writes can make it negative.
	CacheSaved USD
	// Guessed says that the model has no price, and was counted as its provider's dearest.
	Guessed bool
}
