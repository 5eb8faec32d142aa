package sim

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

// randomScenarios makes n scenarios of three hours from each seed. Each has one to six jobs an hour, of very unequal
// sizes, and often a poller. Together these want 50 to 90% of the pool or, beside a runaway, 10 to 50%.
func randomScenarios(t testing.TB, runaway bool, n int, seeds ...uint64) (all []*Scenario) {
	t.Helper()
	for _, seed := range seeds {
		random := rand.New(rand.NewPCG(seed, 0))
		for range n {
			s := randomScenario(random, runaway)
			if err := s.Check(); err != nil {
				t.Fatal(err)
			}
			all = append(all, s)
		}
	}
	return all
}

func oneOf[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

func randomScenario(random *rand.Rand, runaway bool) *Scenario {
	s := newScenario()
	s.Windows = 3
	secondsBelow := func(n int) time.Duration { return time.Duration(random.IntN(max(1, n))) * time.Second }
	load := 0.5 + 0.4*random.Float64()
	if runaway {
		load -= 0.4
		s.Agents = append(s.Agents, Agent{Name: "crawler", Runaway: true, Start: secondsBelow(7200),
			Rate: oneOf(random, 3.0, 5, 10), Workers: oneOf(random, 1, 4, 8)})
	}
	// A trickle opens each window within its first two minutes.
	s.Agents = append(s.Agents, Agent{Name: "clock", Rate: 0.01, Workers: 1})
	demand := load * s.Limit
	if random.Float64() < 0.6 {
		polls := demand * (0.05 + 0.3*random.Float64())
		demand -= polls
		s.Agents = append(s.Agents, Agent{Name: "poller", Rate: polls / s.Window.Seconds()})
	}
	sizes, sum := make([]float64, 1+random.IntN(6)), 0.0
	for i := range sizes {
		sizes[i] = math.Exp(random.ExpFloat64() / 1.2) // Pareto
		sum += sizes[i]
	}
	for i, size := range sizes {
		a := Agent{Name: "job" + string(rune('g'+i)), Calls: max(5, int(demand*size/sum)), Rate: oneOf(random, 2.0, 3, 5, 10), Workers: 1}
		if a.Rate > 5 {
			a.Workers = 4
		}
		if random.Float64() < 0.2 {
			a.Urgency = oneOf(random, "high", "background")
		}
		slack := 3500 - a.Calls/int(a.Rate) // so that it ends within its hour
		if oneOf(random, true, false) {
			a.Start = oneOf(random, 0, secondsBelow(slack))
			s.Agents = append(s.Agents, a)
			continue
		}
		for hour := range s.Windows { // not a habit, but a stranger in each hour
			once := a
			once.Name, once.Runs = a.Name+string(rune('x'+hour)), 1
			once.Start = time.Duration(hour)*s.period() + secondsBelow(slack)
			s.Agents = append(s.Agents, once)
		}
	}
	return s
}

// watchedScenarios have many small watchers that together want between so many times the pool, and jobs beside them.
// Where the watchers fit, their calls are scored, and the only job is a small one.
func watchedScenarios(t testing.TB, n int, least, most float64) (all []*Scenario) {
	random := rand.New(rand.NewPCG(1, 0))
	between := func(low, high float64) float64 { return low + (high-low)*random.Float64() }
	for range n {
		s := newScenario()
		s.Resource, s.Windows = "graphql", 3
		watchers, demand := oneOf(random, 8, 20, 40), between(least, most)*s.Limit/s.Window.Seconds()
		for i := range watchers {
			s.Agents = append(s.Agents, Agent{
				Name: "watch" + string([]rune{rune('g' + i/10), rune('g' + i%10)}), Rate: between(0.5, 1.5) * demand / float64(watchers),
				Workers: 1, Repeats: 1 + random.IntN(3), Runaway: most > 1, Start: seconds(between(0, 600)),
			})
		}
		// It makes the same calls in each run, which nothing tells from the last.
		calls := 5 + random.IntN(25)
		s.Agents = append(s.Agents, Agent{Name: "merge", Rate: 2, Workers: 1, Calls: calls, Repeats: calls, Untagged: true, Every: 5 * time.Minute})
		if most > 1 {
			s.Agents = append(s.Agents, Agent{Name: "sync", Rate: 5, Workers: 1, Calls: 100 + random.IntN(500), Start: seconds(between(0, 3000))})
		}
		if err := s.Check(); err != nil {
			t.Fatal(err)
		}
		all = append(all, s)
	}
	return all
}
