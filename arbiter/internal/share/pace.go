package share

import (
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
)

const (
	// A paced agent gets one unit in the time in which the pool could sustain trickleUnits: 29 s for 5,000 an hour,
	// which most clients can wait.
	trickleUnits = 40
	// More than trickleAgents share what that many would get, or forty watchers would take the whole pool by trickle.
	trickleAgents = 5
	// endGame is the last part of a window, in which even pacing has ended so that nothing is left over.
	endGame = 1.0 / 20
	// pacedMemory is the part of a window for which an agent counts as paced after its turn, until it asks again.
	pacedMemory = 1.0 / 120
	// paceBurst is how many turns an evenly paced agent can save up, so that one slower than its pace is not held by
	// chance.
	paceBurst = 3
)

// A Cause is why an agent has no free run.
type Cause uint8

// The causes. The zero value is none.
const (
	// ByClass is the terms of its class.
	ByClass Cause = iota + 1
	FairShare
	Shed
	Refilling
)

// Why explains a pace.
type Why struct {
	Cause Cause
	Class Class
	Used  float64
}

// Sentence says why an agent is paced. It has no figures, since some clients compare one refusal with the last.
func (w Why) Sentence(agent string) string {
	switch w.Cause {
	case ByClass:
		return agent + " " + classes[w.Class].why + "."
	case FairShare:
		return agent + " has had its fair share of this window, and other agents are expected to need what is left."
	case Shed:
		return "More urgent work needs all that is left of the pool, so " + agent + " waits behind it."
	case Refilling:
		return agent + " asks faster than the pool refills, so it goes at its share of the refill rate."
	}
	return ""
}

// A Pace is how fast an agent may go that has no free run.
type Pace struct {
	Why
	PerUnit time.Duration
	// Next is when its next request may go; zero if not in this window.
	Next time.Time
	// MayOverrun says that a request whose client can wait no longer should go, since a refusal would end a job.
	MayOverrun bool
	// Urgent says that it should go rather than be refused, whatever wait it named.
	Urgent bool
}

// Pace says how a request that has waited since a time may go. It has no Cause for an agent with a free run.
// With shed, the agent has no room.
func (s *Shares) Pace(p *Supply, st *Standing, cost float64, since time.Time, shed bool) (pace Pace) {
	spread := p.ToReset - endGame*p.Window.Seconds()
	even := classes[st.Class].even && spread > 0
	pace.Class = st.Class
	if st.Room >= cost && !even && !shed {
		return pace
	}
	pace.Why = Why{st.cause(p, cost, shed), st.Class, st.Used}
	pace.MayOverrun = !classes[st.Class].even && p.Free-cost >= p.keptForTrickle()
	pace.Urgent = st.urgent()

	perUnit, saved := s.trickle(p, st), 1.0
	if even && !shed && spread/st.Room < perUnit {
		perUnit = spread / st.Room
		saved = max(paceBurst+1, min(cost, st.Room))
	}
	pace.PerUnit = times.Seconds(perUnit * float64(1+st.elsewhere.Paced))
	if p.Free-p.Reserves < cost+1 && st.Room < cost {
		return pace // the last unit stays, since an empty pool refuses those that it could otherwise hold
	}
	last := since.Add(-times.Seconds(saved * pace.PerUnit.Seconds()))
	if m := s.find(st.Key); m != nil {
		last = times.Later(last, m.turn)
	}
	pace.Next = last.Add(times.Seconds(pace.PerUnit.Seconds() * cost))
	return pace
}

// trickle is the seconds between the units of an agent without room. It slows down rather than empty the pool.
func (s *Shares) trickle(p *Supply, st *Standing) float64 {
	agents := float64(s.division.Paced + 1 - min(1, st.Paced))
	return max(trickleUnits/p.rate()*max(1, agents/trickleAgents), p.ToReset*agents/max(1, p.Free-p.Reserves))
}

func (st *Standing) cause(p *Supply, cost float64, shed bool) Cause {
	switch {
	case shed:
		return Shed
	case !classes[st.Class].even && p.Free-p.Reserves-cost > st.Kept+1:
		return FairShare
	}
	return ByClass
}

// TakeTurn follows a request that went at a pace. One that went before its turn owes no more than that turn.
func (s *Shares) TakeTurn(now time.Time, key Key, pace *Pace, cost float64) {
	if m := s.find(key); m != nil {
		m.turn = times.Later(times.Earlier(pace.Next, now.Add(times.Seconds(pace.PerUnit.Seconds()*cost))),
			now.Add(-paceBurst*pace.PerUnit))
	}
}

// Throttle marks an agent that its pace holds back until a turn as wanting more than there is.
func (s *Shares) Throttle(now time.Time, window time.Duration, key Key, turn time.Time, why Why) {
	m := s.find(key)
	if m == nil {
		return
	}
	if !now.Before(m.pacedUntil) {
		m.pacedRate = m.Demand.Outlook(now, window).Rate
		s.Invalidate()
	}
	memory := partOfWindow(pacedMemory, window)
	m.pacedUntil = times.Later(m.pacedUntil, times.Earlier(turn, now.Add(memory)).Add(memory))
	m.why = why
}

// Why says why a member is being paced here; the zero value if it is not.
func (s *Shares) Why(now time.Time, key Key) Why {
	if m := s.find(key); m != nil && now.Before(m.pacedUntil) {
		return m.why
	}
	return Why{}
}
