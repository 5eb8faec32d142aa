package sim

import (
	"slices"
	"strconv"
	"time"
)

// A job is slowed if it takes longer than slowFactor times its ungoverned time, plus slowMargin.
const (
	slowFactor = 1.05
	slowMargin = time.Second
)

// A job is one run of an agent. Steady traffic is a job with no end.
type job struct {
	agent *agent
	// name and id are what the proxy sees: the agent's name, and the run id if any.
	name, id string
	nth      int
	began    time.Time
	// size is 0 for steady traffic.
	size, asked, served int
	// open counts its scored calls not yet served.
	open int
	// held lists the calls that a proxy has held, which are given up if the job fails.
	held       []*call
	over       bool
	ungoverned schedule
}

func startJob(a *agent, nth int) {
	m := a.sim
	m.jobs++
	j := &job{agent: a, name: a.nameFor(m.jobs), nth: nth, began: m.now, size: a.Calls}
	if !a.Untagged {
		j.id = "run-" + strconv.FormatUint(m.jobs, 10)
	}
	if a.CallsMax > a.Calls {
		j.size += a.plan.IntN(a.CallsMax - a.Calls + 1)
	}
	a.running[j] = struct{}{}
	a.await(1)
	if a.Workers == 0 {
		j.arriveAtRandom()
	}
	for i := 0; i < a.Workers && (j.size == 0 || i < j.size); i++ {
		offset := seconds(float64(i) / a.Rate)
		j.ungoverned.free = append(j.ungoverned.free, offset)
		m.after(offset, j.newWorker())
	}
}

func (j *job) arriveAtRandom() {
	a := j.agent
	var arrive func()
	next := func() { a.sim.after(seconds(a.random.ExpFloat64()/a.Rate), arrive) }
	arrive = func() {
		if j.ask(nil) {
			next()
		}
	}
	next()
}

// newWorker returns a function that makes one call after another.
func (j *job) newWorker() (work func()) {
	m := j.agent.sim
	var next time.Time
	again := func() { m.at(next, work) }
	return func() {
		next = m.now.Add(j.workerPeriod())
		j.ask(again)
	}
}

func (j *job) workerPeriod() time.Duration { return seconds(float64(j.agent.Workers) / j.agent.Rate) }

// ask makes the job's next call, and reports whether it had one. then, if any, follows its answer.
func (j *job) ask(then func()) bool {
	a, m := j.agent, j.agent.sim
	tooLate := m.late(a.Stream)
	if j.over || j.size > 0 && j.asked == j.size || m.awaited == 0 && m.late(0) {
		return false
	}
	m.calls++
	c := &call{job: j, key: m.calls, cost: 1, first: m.now, scored: !tooLate && !m.now.Before(m.scoredFrom), then: then}
	if a.Repeats > 0 {
		c.key = uint64(a.index+1)<<40 + uint64(j.asked%a.Repeats)
	}
	if len(a.Costs) > 0 {
		c.cost = a.Costs[j.asked%len(a.Costs)]
	}
	if m.scenario.Model != nil {
		c.tokens = drawTokens(a)
	}
	if j.asked++; c.scored {
		a.outcome.Asked++
		j.open++
		if a.open++; a.open == 1 {
			a.since = m.now
		}
	}
	c.attempt()
	return true
}

// answered takes a call that was served after a round trip of delay.
func (j *job) answered(c *call, delay time.Duration) {
	a, m := j.agent, j.agent.sim
	if c.scored && !m.ended {
		a.noteWait()
		a.since = m.now
		if a.outcome.Served++; m.now.Sub(c.first) <= promptly+a.Stream {
			a.outcome.Prompt++
		}
	}
	if j.over {
		return
	}
	if c.scored {
		a.open, j.open = a.open-1, j.open-1
	}
	if a.scored() {
		j.ungoverned.add(c.first.Sub(j.began), delay+a.Stream, j.workerPeriod())
	}
	if j.served++; j.served == j.size {
		j.end("")
	} else if c.then != nil {
		c.then()
	}
}

// end finishes the job or, given a cause, fails it.
func (j *job) end(cause string) {
	a, m := j.agent, j.agent.sim
	if j.over {
		return
	}
	j.over = true
	j.score(cause)
	a.noteWait()
	a.open -= j.open
	for _, c := range j.held {
		m.proxy.leave(c)
	}
	delete(a.running, j)
	if a.await(-1); a.Loop {
		a.schedule(m.now.Add(time.Second), j.nth+1, 1)
	}
}

func (j *job) score(cause string) {
	a, out := j.agent, &j.agent.outcome
	if !a.scored() || j.began.Before(a.sim.scoredFrom) {
		return
	}
	took, alone := a.sim.now.Sub(j.began).Seconds(), j.ungoverned.end.Seconds()+float64(j.size-j.served)/a.Rate
	if (cause == "" || cause == unfinished) && alone > 0 {
		out.Slowdown = max(out.Slowdown, took/alone)
	}
	if deadline := a.sim.options.Deadline; cause == "" && deadline > 0 && took > alone+deadline.Seconds() {
		cause = late
	}
	out.Jobs++
	if cause != "" {
		out.fail(cause, 1)
	} else if took > slowFactor*alone+slowMargin.Seconds() {
		out.Slowed++
	}
}

// A schedule works out how long a job would have taken with the same round trips and nothing in its way, which
// saves playing it twice. Its times count from the job's start.
type schedule struct {
	// free holds when each worker may next send, earliest first.
	free []time.Duration
	end  time.Duration
}

// add gives a call to the first free worker or, in a job without workers, sends it when it was asked.
func (s *schedule) add(asked, delay, period time.Duration) {
	if len(s.free) > 0 {
		asked = s.free[0]
		next := asked + max(delay, period)
		i, _ := slices.BinarySearch(s.free, next)
		i = max(i, 1)
		copy(s.free, s.free[1:i])
		s.free[i-1] = next
	}
	s.end = max(s.end, asked+delay)
}
