package sim

import (
	"math"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
)

const (
	// promptly is how soon after first asking a call must be answered to count as prompt.
	promptly = time.Second
	// overtimeWindows is how long after the last window a job may still finish.
	overtimeWindows = 3
)

// Options say how a scenario is played.
type Options struct {
	// Proxy is Ratelord, NoProxy or TokenBucket. Only Ratelord reads Rules and MaxWait.
	Proxy string
	Rules *policy.Set
	Seed  uint64
	// Client is that of every job but a runaway's. If it is nil, they retry as they are told.
	Client *Client
	// MaxWait, if set, is named by every agent but a runaway.
	MaxWait *time.Duration
	// Deadline, if set, fails a job that ends so much later than it would have ungoverned.
	Deadline time.Duration
}

// A simulation is a scenario in progress.
type simulation struct {
	agenda
	scenario *Scenario
	options  Options
	server   server
	proxy    proxy

	start time.Time
	// Scoring runs from scoredFrom until the last window has ended, which is by latestEnd.
	scoredFrom, latestEnd time.Time
	ended                 bool
	// awaited counts the scored jobs that are running or due to start. Play goes on until there are none.
	awaited int
	// jobs and calls number those made so far.
	jobs, calls uint64
}

// Run plays a checked scenario.
func Run(s *Scenario, options Options) Outcome {
	// The fraction of a second varies where the provider's whole-second dates and resets fall.
	start := time.Date(2030, time.January, 7, 10, 0, 0, rand.New(rand.NewPCG(options.Seed, math.MaxUint64)).IntN(1e9),
		time.UTC)
	m := &simulation{
		agenda: agenda{now: start}, scenario: s, options: options, start: start,
		scoredFrom: start.Add(time.Duration(s.Warmup) * s.Window),
		latestEnd:  start.Add(time.Duration(s.Windows+1) * s.period()),
	}
	m.server, m.proxy = newServer(m), newProxy(m)
	agents := make([]*agent, len(s.Agents))
	for i := range agents {
		agents[i] = newAgent(m, i)
	}
	for m.now.Before(m.latestEnd) && !m.server.over(m.now) {
		m.playSecond()
	}
	for _, a := range agents {
		a.noteWait()
	}
	m.ended = true
	for end := m.now.Add(overtimeWindows * s.period()); m.awaited > 0 && m.now.Before(end); {
		m.playSecond()
	}
	return m.outcome(agents)
}

// RunAll plays each scenario, on all processors.
func RunAll(scenarios []*Scenario, options Options) []Outcome {
	outcomes := make([]Outcome, len(scenarios))
	var taken atomic.Int64
	var wg sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), len(scenarios)) {
		wg.Go(func() {
			for i := int(taken.Add(1)) - 1; i < len(scenarios); i = int(taken.Add(1)) - 1 {
				outcomes[i] = Run(scenarios[i], options)
			}
		})
	}
	wg.Wait()
	return outcomes
}

func (m *simulation) playSecond() {
	m.runUntil(m.now.Truncate(time.Second).Add(time.Second - 1))
	m.now = m.now.Add(1)
}

// late reports whether a call made now comes too near the end to be judged.
func (m *simulation) late(stream time.Duration) bool {
	return m.ended || m.server.over(m.now.Add(promptly+stream))
}

func (m *simulation) outcome(agents []*agent) Outcome {
	out := Outcome{Proxy: m.options.Proxy, Used: m.server.used()}
	var sum, squares float64
	for _, a := range agents {
		for j := range a.running {
			j.score(unfinished)
		}
		if !a.Bypass {
			out.Refused += a.outcome.Refused
		}
		served := float64(a.outcome.Served)
		sum, squares = sum+served, squares+served*served
		out.Add(a.outcome.JobCounts)
		out.Agents = append(out.Agents, a.outcome)
	}
	out.Jain = sum * sum / max(1, squares) / float64(len(agents))
	return out
}
