package health

import (
	"cmp"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	outageFailures = 5
	outageAgents   = 4
	firstTrial     = 2 * time.Second
	// LongestTrial is the most time between two attempts to reach a failing provider.
	LongestTrial = 30 * time.Second
	// An outage that no request has met for this long is over.
	outageMemory = 2 * time.Minute
)

// An Outage is the emergency stop. While it lasts, one trial request leaves at growing intervals.
type Outage struct {
	// Failures counts those since the last success, of which the latest came from Agent on the route Path in Scope.
	Failures           int
	Agent, Path, Scope string
	// Agents are the first few whose requests failed.
	Agents []string `json:",omitempty"`
	// Broad says that neither a few agents on one route, nor one agent's work on one repository, explains them.
	Broad bool
	// Repeats counts the latest failures that added nothing to that evidence.
	Repeats int `json:",omitempty"`
	Last    time.Time

	Since, Trial time.Time
	Interval     time.Duration
}

// Failed reports whether a request ended in a failure of the provider's.
func Failed(u *event.Usage) bool {
	serverError := u.Outcome == event.Answered && u.Status >= 500 && !u.Resend // some say "too fast" that way
	return u.Outcome == event.Failed || u.Outcome == event.Lost || serverError
}

// shows reports whether an answer says that the provider works. Its free summary of limits often answers while
// everything else is down.
func shows(in *event.Intent) bool { return in.Cost > 0 || !in.Own }

// Down reports whether the stop is in force.
func (o *Outage) Down(now time.Time) bool { return !o.Since.IsZero() && now.Sub(o.Last) < outageMemory }

// Blocks reports whether the stop keeps intents back, and until when.
func (o *Outage) Blocks(now time.Time) (until time.Time, blocked bool) {
	return o.Trial, o.Down(now) && now.Before(o.Trial)
}

// NoteSent counts a request that leaves during the stop as its trial.
func (o *Outage) NoteSent(now time.Time, in *event.Intent) {
	if o.Down(now) && shows(in) {
		o.Trial = now.Add(o.Interval)
	}
}

// Observe takes in what came of a request sent at a time.
func (o *Outage) Observe(now, sent time.Time, in *event.Intent, u *event.Usage) {
	if !Failed(u) {
		if u.Outcome == event.Answered && o.Failures > 0 && shows(in) {
			*o = Outage{}
		}
		return
	}
	if o.Down(now) && !shows(in) {
		return // or polls would keep up a stop that no request has met
	}
	route := cmp.Or(in.Route, in.Path)
	if now.Sub(o.Last) >= outageMemory {
		*o = Outage{Agent: in.Agent, Path: route, Scope: in.Scope}
	}
	elsewhere := in.Agent != o.Agent || in.Scope != o.Scope || in.Scope == event.GlobalScope
	another := !u.Heavy && len(o.Agents) < outageAgents && !slices.Contains(o.Agents, in.Agent)
	if another {
		o.Agents = append(o.Agents, in.Agent)
	}
	o.Repeats++
	unrelated := !u.Heavy && route != o.Path && elsewhere
	if u.Outcome == event.Failed || unrelated || another && len(o.Agents) == outageAgents {
		o.Broad, o.Repeats = true, 0
	}
	o.Failures++
	o.Last = now
	o.Agent = in.Agent
	o.Path = route
	o.Scope = in.Scope
	switch {
	case o.Repeats >= outageFailures-1:
		// The latest failures all have one cause, which must not keep everyone else from trying.
		*o = Outage{Failures: 1, Agent: in.Agent, Path: route, Scope: in.Scope, Last: now}
	case o.Since.IsZero() && o.Broad && o.Failures >= outageFailures:
		o.Since = now
		o.Interval = firstTrial
		o.Trial = now.Add(firstTrial)
	case !o.Since.IsZero() && sent.After(o.Since):
		o.Interval = min(2*o.Interval, LongestTrial)
		o.Trial = now.Add(o.Interval)
	}
}
