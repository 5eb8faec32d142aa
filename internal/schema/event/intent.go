package event

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Names that stand in where there is no real agent.
const (
	UnknownAgent  = "sentinel:unknown"  // the request named nobody
	ExternalAgent = "sentinel:external" // spending that bypassed the proxy
	DaemonAgent   = "sentinel:ratelord" // the daemon's own calls
	OtherAgent    = "sentinel:other"    // everyone past a cap on distinct names
)

// Unverified is the owner of credentials that could not be looked up: strangers, who share no limit and no fault.
const Unverified = "unverified"

// Anonymous is the identity of requests without a credential, whose pool belongs to this machine's address.
const Anonymous = "anonymous"

// GlobalScope is the scope of an intent that names no repository or organisation.
const GlobalScope = "global"

// Urgency orders intents. The zero value means that the caller named none.
type Urgency uint8

// The urgencies, least urgent first.
const (
	Background Urgency = iota + 1
	Normal
	High
)

// ParseUrgency reads an urgency in any letter case.
func ParseUrgency(text string) (Urgency, error) {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "high":
		return High, nil
	case "normal":
		return Normal, nil
	case "background", "low":
		return Background, nil
	}
	return 0, fmt.Errorf("urgency %.40q is not one of high, normal, background", text)
}

func (u Urgency) String() string {
	switch u {
	case High:
		return "high"
	case Background:
		return "background"
	default:
		return "normal"
	}
}

// An Intent asks to spend quota: one proxied request, or work declared through the intent API.
// It holds no token, query string or body.
type Intent struct {
	ID       string
	Agent    string
	Identity string
	Workload string
	Scope    string
	Urgency  Urgency

	// Owner and Resource name the pool.
	Owner    string
	Resource string
	// Cost is in the pool's units. For a declared intent it is in the workload's units; see Draws.
	Cost float64
	// MaxWait is the longest the caller will be held.
	MaxWait time.Duration
	// DefaultWait says that the caller named no wait, so MaxWait is only what its client can bear.
	DefaultWait bool

	Method string
	Path   string
	// Route is Path with its variable parts named, such as /repos/{owner}/{repo}/issues.
	Route string
	// Key is equal for repeats of one request, so that retries and polling loops can be recognised.
	Key uint64

	Write bool
	// Creates marks a write that counts as content creation.
	Creates bool
	// LikelyFree marks a revalidation: its cost is reserved, but it is neither paced nor counted as demand.
	LikelyFree bool
	// Shared marks a read that joins another in flight. Only the rules apply to it.
	Shared bool
	// Own marks a call of the daemon's. Only the provider's limits apply to it.
	Own bool

	// Run tags the requests of one `ratelord run`.
	Run string
	// Reservation is the declared intent that this one draws on or, if Declared, renews.
	Reservation string
	// SwitchedFrom is the identity that the caller presented, where Identity is a fallback.
	SwitchedFrom string

	Declared bool
	// Draws gives what one unit of Cost takes from each resource, Resource included. A request has it only if it
	// draws on several pools. SetDraws and EachDraw hide that.
	Draws map[string]float64
	// Lifetime is how long a declared intent's reservation lasts.
	Lifetime time.Duration

	// Extra marks the copy of a request, in a record of its usage, that stands for a further resource of its Draws.
	Extra bool
	// Adjustment is Cost less what a declared intent first asked for, where it settles for less.
	Adjustment float64
	// PageSize is how many items a page holds, in a request for a page after the first. Otherwise it is 0.
	PageSize int
	// Model is set in a call that a model provider charges for.
	Model *ModelCall

	// Groups name the kinds of call that this one is of, and that the provider may refuse apart from the rest.
	Groups []string

	// Resent counts the earlier tries of this request, which the provider refused. All tries have one ID.
	// They took Waited out of MaxWait, and this one may not leave before Delay has passed.
	Resent        int
	Waited, Delay time.Duration

	// Estimate, if set, gives a held request's draws anew. It is not stored.
	Estimate func() []Draw `json:"-"`
	// Margins holds each draw's Margin, by its pool. It is not stored.
	Margins map[string]float64 `json:"-"`
	// Offer is not stored.
	Offer Offer
}

// A Draw is what a call takes from one pool.
type Draw struct {
	Pool  string
	Units float64
	// Margin is the part of Units that an estimate may well be too high by.
	Margin float64
}

// SetDraws says what a request takes. It is listed under the first pool, of which it must take something if it has
// others.
func (in *Intent) SetDraws(draws []Draw) {
	in.Resource, in.Cost = draws[0].Pool, draws[0].Units
	in.Draws, in.Margins = nil, nil
	if len(draws) == 1 || in.Cost == 0 {
		return
	}
	in.Draws = make(map[string]float64, len(draws))
	in.Margins = make(map[string]float64, len(draws))
	for _, draw := range draws {
		in.Draws[draw.Pool] = draw.Units / in.Cost
		in.Margins[draw.Pool] = draw.Margin
	}
}

// Again makes the intent the next try of a request that the provider has refused, and asked to wait. Each further
// refusal adds more to that wait, since it has proved too short.
func (in *Intent) Again(asked, waited time.Duration) {
	const step, mostDoublings = 500 * time.Millisecond, 7
	growth := step<<min(in.Resent, mostDoublings) - step
	in.Delay = cmp.Or(asked, step) + growth
	in.Waited = waited
	in.Resent++
}

// EachDraw yields what the intent takes from each pool: a request's own first, and the rest by name.
func (in *Intent) EachDraw(yield func(Draw) bool) {
	if !in.Declared && !yield(Draw{Pool: in.Resource, Units: in.Cost}) || len(in.Draws) == 0 {
		return
	}
	for _, pool := range slices.Sorted(maps.Keys(in.Draws)) {
		if (in.Declared || pool != in.Resource) && !yield(Draw{Pool: pool, Units: in.Cost * in.Draws[pool]}) {
			return
		}
	}
}

// An Offer lists what could stand in for sending an intent as it is.
type Offer struct {
	// HasCopy says that an earlier answer, CopyAge old, may be served.
	HasCopy bool
	CopyAge time.Duration
	// MaxStale is the oldest copy that the caller prefers to a wait; 0 for none.
	MaxStale time.Duration
	// Fallbacks are the identities that this caller may be switched to, in order.
	Fallbacks []Fallback
	// SwitchRule is the rule that brought the intent to a fallback.
	SwitchRule string
}

// A Fallback is a registered identity with another owner.
type Fallback struct{ Identity, Owner string }
