package policy

import (
	"slices"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// Action is what a rule asks for.
type Action uint8

// The actions, mildest first. Shape and Degrade rank equally.
const (
	Approve Action = iota
	Shape
	Degrade
	Switch
	Defer
	Deny
)

var actionNames = []string{"approve", "shape", "degrade", "switch", "defer", "deny"}

func (a Action) String() string { return actionNames[a] }

// MarshalText gives the action's name.
func (a Action) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// Facts is all that conditions can see: one intent, against one of its pools.
type Facts struct {
	Now time.Time
	// Intent has its urgency already capped; see Set.Urgency.
	Intent   *event.Intent
	Agent    Agent
	Resource string
	Cost     float64

	// Limit is 0 for an unknown or unmetered pool, which conditions see as full and safe.
	Limit, Remaining              float64
	SecondsToReset, WindowSeconds float64
	// Forecast includes this intent.
	Forecast event.Forecast
	// PUrgentExhaustion is the chance that more urgent work and outside use alone empty the pool.
	PUrgentExhaustion float64
	// The burn rates, and the agent's fair rate, are in units a second.
	AgentBurnRate, IdentityBurnRate, TargetShare float64

	// Stale makes exhaustion look certain to all but high urgency.
	Stale bool
	// SecondsUnheard is the age of the provider's last word on the pool; StaleSeconds the age that counts as stale.
	SecondsUnheard, StaleSeconds float64
	// Status is ok, warning or degraded.
	Status    string
	CanSwitch bool
}

// A Ruling is what the rules make of an intent. The zero value approves it.
type Ruling struct {
	Action Action
	// Rule is the policy/rule that decided, or "" if none matched.
	Rule string
	// Retry marks a denial as load shedding.
	Retry bool
	// Paused marks a denial as an operator's pause.
	Paused bool
	// PausedUntil is zero for one without an end.
	PausedUntil time.Time

	// The waits and the stale copy apply together. They are set only under Shape, Degrade and Switch.
	Wait        time.Duration
	WaitRule    string
	FairRule    string
	MaxAge      time.Duration
	DegradeRule string

	// Condition and Soft are those of the deciding rule.
	Condition string
	Soft      bool
	// Shadowed has the ruling of each policy in shadow that would have done more than approve.
	Shadowed []Ruling
	// Matched lists each rule whose condition held, as "policy/rule action", with a remark if it was passed over.
	Matched []string
	// Errors has one entry for each condition that failed. A rule always gives the same error value.
	Errors []error
}

// A trial is the state of one call of Judge. It copies the facts, so that the caller's can stay on the stack.
type trial struct {
	Facts
	hours *businessHours
	// failed says that the condition being run met a value that is not a number.
	failed  bool
	matched []string

	ruling   Ruling
	standing severity
}

// String gives the deciding rule and its action.
func (r *Ruling) String() string { return r.Rule + " " + r.Action.String() }

// Sheds reports whether a soft rule turns the intent away only for now.
func (r *Ruling) Sheds() bool { return r.Action == Deny && r.Retry && r.Soft }

var trials = sync.Pool{New: func() any { return new(trial) }}

// Judge applies the rules. In a policy the matching rule of highest priority decides; between policies the strictest.
// It allocates only Matched, Shadowed and Errors.
func (s *Set) Judge(f *Facts) Ruling {
	if p := s.pauseOf(f.Intent.Agent); p != nil {
		return Ruling{Action: Deny, Rule: p.rule, Paused: true, PausedUntil: p.until, Matched: slices.Clone(p.matched)}
	}
	if len(s.policies) == 0 {
		return Ruling{}
	}
	t := trials.Get().(*trial)
	t.Facts, t.hours = *f, &s.hours
	t.fillUnknowns()
	names := subjectsOf(f)
	for i := range s.policies {
		switch p := &s.policies[i]; {
		case !p.Scope.covers(&names):
		case p.Shadow:
			t.applyInShadow(p)
		default:
			t.apply(p)
		}
	}
	ruling := t.ruling
	if len(t.matched) > 0 {
		ruling.Matched = slices.Clone(t.matched)
	}
	if ruling.Action >= Defer {
		ruling.Wait, ruling.MaxAge = 0, 0
		ruling.WaitRule = ""
		ruling.FairRule = ""
		ruling.DegradeRule = ""
	}
	*t = trial{matched: t.matched[:0]}
	trials.Put(t)
	return ruling
}

// applyInShadow notes what a policy would rule if it stood alone, and leaves the ruling as it was.
func (t *trial) applyInShadow(p *policy) {
	enforced, standing := t.ruling, t.standing
	t.ruling = Ruling{}
	t.standing = severity{}
	t.apply(p)
	enforced.Errors = append(enforced.Errors, t.ruling.Errors...)
	if t.ruling.Action != Approve {
		enforced.Shadowed = append(enforced.Shadowed, t.ruling)
	}
	t.ruling = enforced
	t.standing = standing
}

func (t *trial) apply(p *policy) {
	soft := p.Type == softPolicy
	decided := false
	for _, r := range p.Rules {
		t.failed = false
		holds := r.holds(t)
		if t.failed {
			t.ruling.Errors = append(t.ruling.Errors, r.failure)
			holds = r.Action != Approve && r.Action != Switch
		}
		if !holds {
			continue
		}
		remark := counted
		switch {
		case decided:
			remark = outranked
		case soft && t.Intent.Urgency == event.High && r.Action != Approve:
			remark, decided = gaveWay, !t.failed
		case r.Action == Switch && !t.CanSwitch:
			remark = noFallback
		case t.failed:
			// The search goes on, or a broken mild rule would hide a strict one below it.
			remark = assumed
			t.weigh(r, soft)
		default:
			decided = true
			t.weigh(r, soft)
		}
		if p.Shadow && remark == counted {
			remark = inShadow
		}
		t.matched = append(t.matched, r.labels[remark])
	}
}

// severity orders what rules ask for.
type severity struct {
	rank int
	wait time.Duration
}

// The ranks leave room above Deny for a denial that is final.
var ranks = [...]int{Approve: 1, Shape: 2, Degrade: 2, Switch: 3, Defer: 4, Deny: 5}

// weigh sets one policy's deciding rule against those of the policies before it, which win ties.
func (t *trial) weigh(r *rule, soft bool) {
	ruling := &t.ruling
	s := severity{rank: ranks[r.Action]}
	retry := r.Action == Deny && (r.Params.Retry || t.failed)
	switch {
	case r.Action == Deny && !retry:
		s.rank++
	case r.Action == Degrade:
		if age := seconds(r.Params.MaxAge); ruling.DegradeRule == "" || age < ruling.MaxAge {
			ruling.MaxAge, ruling.DegradeRule = age, r.fullName
		}
	case r.Params.Algorithm == fairShape:
		if ruling.FairRule == "" {
			ruling.FairRule = r.fullName
		}
	case r.Action == Shape:
		if s.wait = t.wait(&r.Params); s.wait > ruling.Wait {
			ruling.Wait, ruling.WaitRule = s.wait, r.fullName
		}
	}
	if s.rank > t.standing.rank || s.rank == t.standing.rank && s.wait > t.standing.wait {
		t.standing = s
		ruling.Action = r.Action
		ruling.Rule = r.fullName
		ruling.Retry = retry
		ruling.Condition = r.written
		ruling.Soft = soft
	}
}

// wait is the length of a fixed or linear shape, which never reaches past a known reset.
func (t *trial) wait(p *params) time.Duration {
	known := t.Limit != boundless && t.SecondsToReset > 0
	switch {
	case p.Algorithm != linearShape && !known:
		return seconds(p.WaitSeconds)
	case p.Algorithm != linearShape:
		return seconds(min(p.WaitSeconds, t.SecondsToReset))
	case !known || t.Cost <= 0:
		return 0
	default:
		return seconds(t.SecondsToReset * min(1, p.Factor*t.Cost/t.Remaining))
	}
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
