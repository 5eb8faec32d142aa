package policy

import (
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// An Override is an operator's pause of some agents or, if Cap or USD is set, a limit on them.
type Override struct {
	Agent text.Glob
	Pool  string
	// Until is zero for one without an end.
	Until time.Time
	Cap   Amount
	// USD caps what is spent from Since on.
	USD   *event.USD
	Since time.Time
}

type pause struct {
	agent   text.Glob
	rule    string
	matched []string
	until   time.Time
}

// With returns the set with these overrides on top. The hash stays the file's.
func (s *Set) With(overrides []Override) *Set {
	next := *s
	next.Budgets, next.pauses = slices.Clone(s.Budgets), slices.Clone(s.pauses)
	for _, o := range overrides {
		if o.USD != nil {
			next.Budgets = append(next.Budgets, dollarLimit(&o))
			continue
		}
		if !o.Cap.set {
			rule := "operator/pause:" + string(o.Agent)
			next.pauses = append(next.pauses, pause{o.Agent, rule, []string{rule + " " + Deny.String()}, o.Until})
			continue
		}
		b := Budget{Pool: o.Pool, Cap: o.Cap, holder: "agent", match: o.Agent}
		b.Name = "operator/limit:" + string(o.Agent) + b.qualifiers()
		b.Key = b.Name
		next.Budgets = append(next.Budgets, b)
	}
	return &next
}

// Paused returns the rule by which an operator has paused the agent, or "".
func (s *Set) Paused(agent string) string {
	if p := s.pauseOf(agent); p != nil {
		return p.rule
	}
	return ""
}

// pauseOf returns the pause that holds the agent longest.
func (s *Set) pauseOf(agent string) (longest *pause) {
	for i := range s.pauses {
		p := &s.pauses[i]
		// The daemon must go on learning the pools, even with * paused.
		if !p.agent.Matches(agent) || agent == event.DaemonAgent {
			continue
		}
		if p.until.IsZero() {
			return p
		}
		if longest == nil || p.until.After(longest.until) {
			longest = p
		}
	}
	return longest
}
