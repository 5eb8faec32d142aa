// Package policy reads the policy file and judges intents by its rules.
package policy

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/price"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// A Set is one policy file. It never changes, and is safe for concurrent use.
type Set struct {
	// Hash is equal for files that differ only in layout, comments, encoding or the spelling of keywords.
	Hash      string
	Budgets   []Budget
	Secondary Secondary
	APIs      []API
	Prices    price.List
	// Warnings names what is valid but probably not meant, each as "file:line: message".
	Warnings []string

	agents     []agentEntry
	workloads  map[string]map[string]float64
	identities []identityEntry
	hours      businessHours
	// zone is that of the budgets' calendar, if the file names one.
	zone *time.Location
	// policies is sorted by tier and id, so that their order in the file decides nothing.
	policies []policy
	keepBack []keepBack
	pauses   []pause
}

// Agent is what the file says of an agent. Role and Env are in lower case.
type Agent struct {
	Role, Env           string
	Priority            int
	Urgency, MaxUrgency event.Urgency
}

var unlistedAgent = Agent{Urgency: event.Normal, MaxUrgency: event.High}

type agentEntry struct {
	match text.Glob
	Agent
}

// Identity is what the file says of a credential. Callers must not change Fallbacks.
type Identity struct {
	Owner     string   `json:"owner,omitempty"`
	Fallbacks []string `json:"fallbacks,omitempty"`
}

type identityEntry struct {
	Match text.Glob `json:"match"`
	Identity
}

// Secondary holds the provider's limits on pace. Every figure is above 0.
type Secondary struct {
	Enabled                         bool    `json:"enabled"`
	InFlight                        float64 `json:"in_flight"`
	RESTPointsPerMinute             float64 `json:"rest_points_per_minute"`
	GraphQLPointsPerMinute          float64 `json:"graphql_points_per_minute"`
	CreationsPerMinute              float64 `json:"creations_per_minute"`
	CreationsPerHour                float64 `json:"creations_per_hour"`
	ResponseSecondsPerMinute        float64 `json:"response_seconds_per_minute"`
	GraphQLResponseSecondsPerMinute float64 `json:"graphql_response_seconds_per_minute"`
}

// defaultSecondary has the figures that GitHub publishes.
var defaultSecondary = Secondary{
	Enabled: true, InFlight: 100, RESTPointsPerMinute: 900, GraphQLPointsPerMinute: 2000,
	CreationsPerMinute: 80, CreationsPerHour: 500, ResponseSecondsPerMinute: 90, GraphQLResponseSecondsPerMinute: 60,
}

// Agent returns the first entry that matches id, or the defaults.
func (s *Set) Agent(id string) Agent {
	for i := range s.agents {
		if s.agents[i].match.Matches(id) {
			return s.agents[i].Agent
		}
	}
	return unlistedAgent
}

// Urgency applies the agent's default and cap to what it asked for; 0 asks for nothing.
func (s *Set) Urgency(agent string, asked event.Urgency) event.Urgency {
	entry := s.Agent(agent)
	if asked == 0 {
		return entry.Urgency
	}
	return min(asked, entry.MaxUrgency)
}

// Workload returns what one unit takes from each resource, or nil if id is not listed. Callers must not change it.
func (s *Set) Workload(id string) map[string]float64 { return s.workloads[id] }

// Identity returns the first entry that matches id, or the zero value.
func (s *Set) Identity(id string) Identity {
	for i := range s.identities {
		if s.identities[i].Match.Matches(id) {
			return s.identities[i].Identity
		}
	}
	return Identity{}
}

// Degrades reports whether any rule can ask for a stale copy.
func (s *Set) Degrades() bool {
	for i := range s.policies {
		if slices.ContainsFunc(s.policies[i].Rules, func(r *rule) bool { return r.Action == Degrade }) {
			return true
		}
	}
	return false
}

// Count returns the number of policies and of rules in them.
func (s *Set) Count() (policies, rules int) {
	for i := range s.policies {
		rules += len(s.policies[i].Rules)
	}
	return len(s.policies), rules
}

// MarshalJSON gives the file's meaning with every default filled in. The result is itself a valid policy file.
func (s *Set) MarshalJSON() ([]byte, error) {
	type object = map[string]any
	agents := []object{}
	for _, a := range s.agents {
		entry := object{"match": a.match, "priority": a.Priority, "urgency": a.Urgency.String(),
			"max_urgency": a.MaxUrgency.String()}
		for key, value := range map[string]string{"role": a.Role, "env": a.Env} {
			if value != "" {
				entry[key] = value
			}
		}
		agents = append(agents, entry)
	}
	workloads := []object{}
	for _, id := range sortedKeys(s.workloads) {
		workloads = append(workloads, object{"id": id, "pools": s.workloads[id]})
	}
	meaning := object{
		"agents": agents, "workloads": workloads, "secondary": s.Secondary, "business_hours": s.hours,
		"identities": append([]identityEntry{}, s.identities...),
		"budgets":    append([]Budget{}, s.Budgets...),
		"policies":   append([]policy{}, s.policies...),
	}
	// A key that the first release lacks is left out where unused, since nodes of two releases compare hashes.
	if len(s.keepBack) > 0 {
		shares := object{}
		for _, k := range s.keepBack {
			shares[string(k.pool)] = k.share.String()
		}
		meaning["keep_back"] = shares
	}
	if len(s.APIs) > 0 {
		meaning["apis"] = s.APIs
	}
	if len(s.Prices) > 0 {
		meaning["prices"] = s.Prices
	}
	if s.zone != nil {
		meaning["zone"] = s.zone.String()
	}
	return json.Marshal(meaning)
}
