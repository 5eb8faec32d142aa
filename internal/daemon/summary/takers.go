package summary

import (
	"maps"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	// leastFamily is the fewest agents, named alike but for a number, that are taken for one job.
	leastFamily = 3
	// memberPart is the part of its family's mean spending below which an agent is no culprit, but a namesake.
	memberPart = 0.25
)

// takers are a pool's biggest spender, or a family of agents that took more together.
type takers struct {
	names []string
	taken float64
	// stem is a family's name without its number. partial says that it may have more members than the pool lists.
	stem    string
	partial bool
}

func stemOf(agent string) string {
	if stem := strings.TrimRight(agent, "0123456789"); stem != agent {
		return stem
	}
	return ""
}

// findTakers needs what the pool's listed agents have used in all.
func findTakers(p *api.Pool, used float64) takers {
	var top takers
	families := map[string][]api.Agent{}
	for _, a := range p.Agents {
		if a.Used > top.taken && a.ID != event.DaemonAgent {
			top = takers{names: []string{a.ID}, taken: a.Used}
		}
		if stem := stemOf(a.ID); stem != "" {
			families[stem] = append(families[stem], a)
		}
	}
	if top.taken >= used/2 {
		return top
	}
	partial := !p.Refills && used+p.InFlight+1 < p.Limit-p.Remaining
	for _, stem := range slices.Sorted(maps.Keys(families)) {
		family := spendersOf(families[stem])
		if len(family.names) >= leastFamily && family.taken > top.taken {
			top = family
			top.stem = stem
			top.partial = partial
		}
	}
	return top
}

// spendersOf leaves out the members of a family that spent little.
func spendersOf(members []api.Agent) (family takers) {
	sum := 0.0
	for _, a := range members {
		sum += a.Used
	}
	for _, a := range members {
		if a.Used >= memberPart*sum/float64(len(members)) {
			family.names = append(family.names, a.ID)
			family.taken += a.Used
		}
	}
	return family
}

// patterns gives what to pause so as to stop the takers, and no other agent that any pool lists. A family is as few
// globs as allow that, such as worker-? for worker-1 to worker-9.
func (t takers) patterns(all []api.Pool) (patterns []string) {
	harmless := map[string]bool{}
	for _, name := range t.names {
		candidates := []string{literal(name)}
		if t.stem != "" {
			candidates = []string{literal(t.stem) + strings.Repeat("?", len(name)-len(t.stem)), literal(name)}
		}
		for _, pattern := range candidates {
			if _, known := harmless[pattern]; !known {
				harmless[pattern] = !t.hitsOthers(text.Glob(pattern), all)
			}
			if harmless[pattern] {
				patterns = append(patterns, pattern)
				break
			}
		}
	}
	slices.Sort(patterns)
	return slices.Compact(patterns)
}

func (t takers) hitsOthers(glob text.Glob, all []api.Pool) bool {
	other := func(a api.Agent) bool { return glob.Matches(a.ID) && !slices.Contains(t.names, a.ID) }
	return slices.ContainsFunc(all, func(p api.Pool) bool { return slices.ContainsFunc(p.Agents, other) })
}

// literal makes a glob of a name. An agent that calls itself * must not get everyone paused, and a name that begins
// with a dash would be read as a flag.
func literal(agent string) string {
	if rest, dashed := strings.CutPrefix(agent, "-"); dashed {
		agent = "?" + rest
	}
	return strings.ReplaceAll(agent, "*", "?")
}
