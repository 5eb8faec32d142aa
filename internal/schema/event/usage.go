package event

import "time"

// Outcome is how an approved intent ended.
type Outcome uint8

// The outcomes.
const (
	Answered  Outcome = iota
	Failed            // upstream could not be reached, so nothing was charged
	Lost              // sent, but upstream broke off without an answer
	Abandoned         // sent, but the client left before the answer
	Unsent            // never needed sending: the client left, or another read's answer served
	Reported          // a declared intent, settled by its agent
	Expired           // a declared intent whose time ran out
	Inferred          // spending that only the limit headers show
	Moved             // its answer named another owner, under whom it is settled
)

// Refusal is the kind of rate-limit refusal that the provider sent.
type Refusal uint8

// The refusals. The zero value is none.
const (
	RefusedQuota    Refusal = iota + 1 // the pool is empty
	RefusedPace                        // a secondary limit
	RefusedCreation                    // too much content created
	RefusedBilling                     // no credit, or a spending limit: waiting does not help
)

func (r Refusal) String() string {
	switch r {
	case RefusedQuota:
		return "the pool is empty"
	case RefusedCreation:
		return "too much content was created"
	case RefusedBilling:
		return "no credit, or a spending limit"
	}
	return "calls came too fast"
}

// Reach is what a refusal covers, which is held back until it ends. The provider says so.
type Reach uint8

// The reaches. The zero value goes with no refusal.
const (
	CoversRequest  Reach = iota + 1 // nothing but the request that was refused
	CoversPool                      // all that draws on one pool
	CoversWrites                    // the owner's writes
	CoversOwner                     // all of the owner's calls
	CoversIdentity                  // the calls made with one credential
	CoversGroup                     // the calls that have CoveredGroup among their Groups
)

// How the cache took part.
const (
	CacheMiss        = "miss"
	CacheRevalidated = "revalidated"
	CacheCoalesced   = "coalesced"
	CacheStale       = "stale"
)

// Usage is what came of an approved intent.
type Usage struct {
	Outcome Outcome
	Status  int
	// Cost is what the provider charged. In a record of a declared intent it is what was spent past the proxy
	// from the intent's Resource, since each request drawn through the proxy has its own record.
	Cost float64
	// Spent, if set, is what the request took from each pool. Otherwise each gave its draw, in proportion to Cost.
	// It is not stored: each pool gets a record of its own, with its part in Cost.
	Spent map[string]float64
	// Estimated says that the answer did not tell the cost.
	Estimated bool
	// Ceiling, if above 0, says that Cost is an estimate, and is the most that the limit headers may correct it to.
	Ceiling float64
	// Saved is what the cache spared.
	Saved float64
	Cache string
	// Elapsed runs from sending to the answer's headers.
	Elapsed time.Duration
	// Date is the provider's clock; zero if it sent none.
	Date time.Time

	Refusal    Refusal
	RetryAfter time.Duration
	Covers     Reach
	// CoveredPool is the one that CoversPool means, if that is not the request's own.
	CoveredPool  string
	CoveredGroup string
	// Resend says that the provider did nothing and that waiting will cure its refusal, so the request goes again.
	Resend bool
	// MayProbe says that the provider does not forbid a call before RetryAfter has passed.
	MayProbe bool
	// Error is the kind of error that a model provider reported, in the status or inside a stream.
	Error string
	// Heavy marks a failure that the request itself may have caused, such as a query that timed out.
	Heavy bool

	// Model is what a model call used, or with Estimated our best guess. It is nil if nothing is charged.
	Model *ModelUse
	// Price is set by the arbiter, in the record of a model call's own pool.
	Price Price
}

// Spend says what the request took from each pool, its own first.
func (u *Usage) Spend(draws []Draw) {
	u.Cost = draws[0].Units
	u.Spent = make(map[string]float64, len(draws))
	for _, draw := range draws {
		u.Spent[draw.Pool] = draw.Units
	}
}

// Succeeded reports whether the provider served the request.
func (u *Usage) Succeeded() bool {
	const firstError = 400
	return u.Outcome == Answered && u.Status > 0 && u.Status < firstError && u.Refusal == 0
}

// DropRefusal is for one that says nothing of the owner's limits.
func (u *Usage) DropRefusal() {
	u.Refusal, u.RetryAfter = 0, 0
	u.Covers = 0
	u.CoveredPool = ""
	u.CoveredGroup = ""
	u.Resend, u.MayProbe = false, false
}

// Limits is what the provider says of one pool.
type Limits struct {
	Resource  string
	Limit     float64
	Remaining float64
	// Reset is on the provider's clock.
	Reset time.Time
	// Period, if above 0, says that the pool is a bucket that regains Limit in each Period, and is full at Reset.
	Period time.Duration
	// Rounding is how far the true level may lie from Remaining.
	Rounding float64
	// Burst, if above 0, is the most that a bucket gives at once, however much remains.
	Burst float64
	// Exact says that there is one counter, that Remaining is not rounded up, and that a window is over at Reset.
	// Length is then that window's.
	Exact  bool
	Length time.Duration
	// Stall is how long a bucket will regain nothing.
	Stall time.Duration
	// Billed says that this pool was charged in place of the one that the request is listed under. It is not stored.
	Billed bool
}
