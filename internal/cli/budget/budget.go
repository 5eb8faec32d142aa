// Package budget reads a daemon's status as one agent needs it: what is left, and whether it is being slowed.
package budget

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

// A Budget is the status as it bears on an agent.
type Budget struct {
	Agent string `json:"agent,omitempty"`
	// Paused says that an operator has all of the agent's requests refused.
	Paused bool `json:"paused"`
	// Pools has those that the agent uses first, and of equals the emptier.
	Pools []Pool `json:"pools"`
	// Caps are the budgets that the agent is under, the most used first.
	Caps []api.Budget `json:"budgets"`

	now time.Time
}

// A Pool is one owner's quota of one resource.
type Pool struct {
	Owner    string  `json:"owner"`
	Resource string  `json:"resource"`
	State    string  `json:"state"`
	Limit    float64 `json:"limit"`
	// Left leaves out what is in flight or reserved.
	Left float64 `json:"left"`
	// ResetSeconds is the time until it is full again.
	ResetSeconds float64 `json:"reset_seconds"`
	Refills      bool    `json:"refills,omitempty"`
	Summary      string  `json:"summary,omitempty"`

	// Used, Paced and Cap are the agent's: what it spent in this window, why it is slowed, and an operator's limit.
	Used  float64 `json:"used_by_agent"`
	Paced string  `json:"agent_paced,omitempty"`
	Cap   string  `json:"agent_cap,omitempty"`
}

// Of leaves out the pools whose limit is unknown.
func Of(s *api.Status, who Caller) Budget {
	agent := who.Agent
	b := Budget{Agent: agent, Pools: []Pool{}, Caps: capsOf(s, who), now: s.Time}
	overrides := slices.DeleteFunc(slices.Clone(s.Overrides),
		func(o api.Override) bool { return agent == "" || !text.Glob(o.Agent).Matches(agent) })
	b.Paused = slices.ContainsFunc(overrides, func(o api.Override) bool { return o.Kind == api.Pause })
	for _, p := range s.Pools {
		if p.Limit <= 0 {
			continue
		}
		pool := Pool{Owner: p.Owner, Resource: p.Resource, State: p.State, Limit: p.Limit, Refills: p.Refills,
			Summary: p.Summary,
			Left:    max(0, p.Remaining-p.InFlight-p.Reserved), ResetSeconds: float64(max(0, p.Reset-s.Time.Unix()))}
		if i := slices.IndexFunc(p.Agents, func(a api.Agent) bool { return a.ID == agent }); i >= 0 {
			if pool.Used, pool.Paced = p.Agents[i].Used, p.Agents[i].Paced; p.Agents[i].Held > 0 {
				pool.Paced = cmp.Or(pool.Paced, "its requests are being held")
			}
		}
		for _, o := range overrides {
			if o.Cap != "" && text.Glob(cmp.Or(o.Pool, "*")).Matches(p.Resource) {
				pool.Cap = o.Cap
			}
		}
		b.Pools = append(b.Pools, pool)
	}
	slices.SortStableFunc(b.Pools, func(x, y Pool) int {
		return cmp.Or(cmp.Compare(y.bearing(), x.bearing()), cmp.Compare(x.Left/x.Limit, y.Left/y.Limit))
	})
	return b
}

// bearing ranks how much a pool matters to the agent.
func (p Pool) bearing() int {
	switch {
	case p.Paced != "":
		return 3
	case p.Used > 0:
		return 2
	case p.Left < p.Limit || pools.Describe(p.Resource).Main:
		return 1
	}
	return 0
}

// poolsInLine keeps the line short enough for a prompt.
const poolsInLine = 3

// Line says it in one line.
func (b Budget) Line() string {
	var shown []Pool
	for _, p := range b.Pools[:min(len(b.Pools), poolsInLine)] {
		if shown == nil || p.bearing() >= min(2, max(1, shown[0].bearing())) {
			shown = append(shown, p)
		}
	}
	var parts []string
	for _, p := range shown {
		name := p.Resource
		if slices.ContainsFunc(b.Pools,
			func(other Pool) bool { return other.Resource == p.Resource && other.Owner != p.Owner }) {
			name = p.Owner + " " + name
		}
		part := fmt.Sprintf("%s %.0f of %.0f left", name, p.Left, p.Limit)
		if p.ResetSeconds > 0 {
			part += ", " + p.reset()
		}
		parts = append(parts, part)
	}
	for _, c := range b.Caps[:min(len(b.Caps), capsInLine)] {
		parts = append(parts, b.capText(c))
	}
	if parts == nil {
		parts = []string{"no quota seen yet"}
	}
	return text.Printable("ratelord: " + strings.Join(append(parts, b.standing()), "; "))
}

func (p Pool) reset() string {
	when := span(time.Duration(p.ResetSeconds) * time.Second)
	if p.Refills {
		return "full in " + when
	}
	return "resets in " + when
}

func (b Budget) standing() string {
	switch {
	case b.Agent == "" && slices.ContainsFunc(b.Pools, func(p Pool) bool { return p.State == api.Pacing }):
		return "some agents are paced"
	case b.Agent == "":
		return "no agent is paced"
	case b.Paused:
		return b.Agent + " is paused by an operator"
	case len(b.Caps) > 0 && b.Caps[0].Left() == 0:
		return b.Agent + " has used up a budget"
	case len(b.Pools) > 0 && b.Pools[0].Paced != "":
		return b.Agent + " is paced"
	case len(b.Pools) > 0 && b.Pools[0].Cap != "":
		return b.Agent + " is limited to " + b.Pools[0].Cap + " by an operator"
	}
	return b.Agent + " is not paced"
}
