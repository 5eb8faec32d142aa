package sim

import (
	"cmp"
	"math/rand/v2"
	"strconv"
	"time"
)

// An agent starts the jobs of one Agent, and keeps its score.
type agent struct {
	*Agent
	sim    *simulation
	index  int
	client *Client
	// random draws arrivals and delays. plan draws what must be the same behind every proxy: starts and sizes.
	random, plan *rand.Rand
	running      map[*job]struct{}

	outcome AgentOutcome
	// open counts its scored calls not yet served. since is when it was last served or began to wait.
	open  int
	since time.Time
}

func newAgent(m *simulation, index int) *agent {
	a := &agent{
		Agent: &m.scenario.Agents[index], sim: m, index: index, client: &retrying, running: map[*job]struct{}{},
		random: rand.New(rand.NewPCG(m.options.Seed, uint64(index))),
		plan:   rand.New(rand.NewPCG(m.options.Seed, 1<<32+uint64(index))),
	}
	a.outcome.Name = a.Name
	if a.scored() {
		a.client = cmp.Or(m.options.Client, a.client)
	}
	first := m.start.Add(a.Start)
	if a.Poisson {
		first = first.Add(a.gap())
	}
	a.schedule(first, 1, max(1, a.Copies))
	return a
}

func (a *agent) scored() bool { return a.Calls > 0 && !a.Runaway }

// gap is the time from one start of a job to the next.
func (a *agent) gap() time.Duration {
	mean := cmp.Or(a.Every, a.sim.scenario.period())
	if a.Poisson {
		return seconds(a.plan.ExpFloat64() * mean.Seconds())
	}
	return mean
}

// schedule plans the agent's nth start, if there is to be one.
func (a *agent) schedule(at time.Time, nth, copies int) {
	m, window := a.sim, a.sim.scenario.Window
	if a.Every == 0 && !a.Loop {
		window = m.scenario.period()
	}
	endless := a.Runaway && a.Loop
	if a.Runs > 0 && nth > a.Runs || !endless && at.Sub(m.start) >= time.Duration(m.scenario.Windows)*window {
		return
	}
	a.await(1)
	m.at(at, func() {
		for range copies {
			startJob(a, nth)
		}
		if a.await(-1); a.Calls > 0 && !a.Loop {
			a.schedule(at.Add(a.gap()), nth+1, copies)
		}
	})
}

func (a *agent) await(jobs int) {
	if a.scored() {
		a.sim.awaited += jobs
	}
}

// nameFor returns the name under which the proxy sees a new job.
func (a *agent) nameFor(job uint64) string {
	name := cmp.Or(a.As, a.Name)
	switch a.Fresh {
	case "number":
		return name + "-" + strconv.FormatUint(1000+job, 10)
	case "word":
		word := make([]byte, 9)
		for i := range word {
			word[i] = byte('a' + a.plan.IntN(26))
		}
		return string(word)
	}
	return name
}

// noteWait keeps the longest time for which the agent has waited with nothing served.
func (a *agent) noteWait() {
	if a.open > 0 && !a.sim.ended {
		a.outcome.LongestUnserved = max(a.outcome.LongestUnserved, a.sim.now.Sub(a.since).Seconds())
	}
}
