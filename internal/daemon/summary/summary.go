// Package summary says in one sentence what is happening to a pool, and decides whether that is an alarm.
package summary

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	namesShown = 3
	// culpritPart is the least part of a pool's spending for which pausing one name would help.
	culpritPart = 0.25
	// lowPart is the part left below which a refusal is put down to the pool.
	lowPart = 0.25
	// briefly is a wait that harms nobody who is only held.
	briefly = 2 * time.Minute
)

// Fill gives each pool its summary, culprit and advice, and raises the status for those in trouble.
func Fill(s *api.Status) {
	for owned := range byOwner(s.Pools) {
		for i := range owned {
			p := &owned[i]
			r := read(p, s.Time)
			if r.canMove() {
				p.Advice = advice(owned, p.Resource, 0)
			}
			p.Culprits = r.culprits(s)
			if len(p.Culprits) > 0 {
				p.Culprit = p.Culprits[0]
			}
			p.Summary = r.sentence(s.Overrides)
			switch {
			case p.State == api.Empty || r.harmsOthers():
				if p.Status == api.OK {
					p.Status = api.Warning
				}
				s.Raise(api.Warning, p.Summary)
			case p.Status == api.Warning && p.State == api.Pacing:
				p.Status = api.OK
			case p.Status == api.Warning:
				s.Raise(api.Warning, p.Summary)
			}
		}
	}
}

// byOwner yields the runs of pools that have one owner.
func byOwner(pools []api.Pool) iter.Seq[[]api.Pool] {
	return func(yield func([]api.Pool) bool) {
		for len(pools) > 0 {
			n := 1
			for n < len(pools) && pools[n].Owner == pools[0].Owner {
				n++
			}
			if !yield(pools[:n]) {
				return
			}
			pools = pools[n:]
		}
	}
}

// Incident reports whether a pool's trouble is worth telling a person of. One job that empties a pool, and is held
// for the minute until the reset, is not.
func Incident(p *api.Pool, now time.Time) bool {
	r := read(p, now)
	if p.State != api.Empty {
		return r.harmsOthers()
	}
	return r.harmsOthers() || !p.Refills && r.toReset > briefly ||
		slices.ContainsFunc(p.Agents, func(a api.Agent) bool { return a.Refused > 0 })
}

// A reading is a pool's agents, sorted into who took it and who suffers.
type reading struct {
	*api.Pool
	now     time.Time
	toReset time.Duration
	takers
	used             float64
	waiting, refused []string
	// takerWaits and takerRefused say that the takers suffer too.
	takerWaits, takerRefused bool
}

func read(p *api.Pool, now time.Time) reading {
	r := reading{Pool: p, now: now}
	if p.Reset != 0 {
		r.toReset = max(0, time.Duration(p.Reset-now.Unix())*time.Second)
	}
	for _, a := range p.Agents {
		r.used += a.Used
	}
	r.takers = findTakers(p, r.used)
	for _, a := range p.Agents {
		switch {
		case a.ID == event.DaemonAgent:
		case slices.Contains(r.names, a.ID):
			r.takerWaits = r.takerWaits || a.Held > 0 || a.Paced != ""
			r.takerRefused = r.takerRefused || a.Refused > 0
		case a.Refused > 0:
			r.refused = append(r.refused, a.ID)
		case a.Held > 0:
			r.waiting = append(r.waiting, a.ID)
		}
	}
	return r
}

// harmsOthers holds for a pool that is still low even after the pacing has ended: a burst may last only a second, and
// the job that it got refused stays dead.
func (r reading) harmsOthers() bool {
	low := !r.Refills && r.Remaining-r.Reserved < lowPart*r.Limit
	return len(r.refused) > 0 && (low || r.rationed()) || len(r.waiting) > 0 && r.State == api.Empty
}

func (r reading) rationed() bool { return r.State == api.Pacing || r.State == api.Empty }

func (r reading) calm() bool { return !r.rationed() && !r.harmsOthers() }

func (r reading) outside() bool { return slices.Contains(r.names, event.ExternalAgent) }

// canMove reports whether another pool could help. A runaway or a loop would only empty that one too, and what bypasses
// the proxy is not the reader's to move.
func (r reading) canMove() bool {
	endless := func(a api.Agent) bool {
		return slices.Contains(r.names, a.ID) && (a.Class == api.Loop || a.Class == api.Runaway)
	}
	return !r.outside() && r.polled() < culpritPart*max(1, r.used) && !slices.ContainsFunc(r.Agents, endless)
}

func (r reading) polled() float64 {
	if r.Polling == nil {
		return 0
	}
	return r.Polling.Used
}

func (r reading) polling() string {
	if r.Polling == nil {
		return ""
	}
	who := fmt.Sprintf(" %d agents are polling, which took %.0f", r.Polling.Agents, r.Polling.Used)
	if r.Polling.Agents == 1 {
		who = fmt.Sprintf(" One agent is polling, which took %.0f", r.Polling.Used)
	}
	if !pools.Describe(r.Resource).Queries {
		return who + "."
	}
	return who + "; by REST with an ETag the same polling would cost 0 while nothing changes, and 1 for each change."
}

func (r reading) culprits(s *api.Status) []string {
	if r.calm() || r.outside() || slices.Contains(r.names, event.OtherAgent) || r.taken < culpritPart*r.used {
		return nil
	}
	if r.paused(s.Overrides) {
		return nil
	}
	return r.patterns(s.Pools)
}

func (r reading) paused(overrides []api.Override) bool {
	return !slices.ContainsFunc(r.names, func(name string) bool { return !api.Paused(overrides, name) })
}

func (r reading) sentence(overrides []api.Override) string {
	clauses := []string{r.who(overrides)}
	if !r.calm() {
		clauses = append(clauses, r.sufferers())
	}
	clauses = slices.DeleteFunc(clauses, func(c string) bool { return c == "" })
	sentence := text.Printable(r.Resource) + " of " + text.Printable(r.Owner) + " " + r.condition()
	if len(clauses) > 0 {
		sentence += ": " + strings.Join(clauses, ", and ")
	}
	if r.Advice != "" {
		sentence += "; " + r.Advice
	}
	return sentence + "." + r.polling()
}

func (r reading) condition() string {
	left := fmt.Sprintf("%.0f of %.0f left", r.Remaining, r.Limit)
	switch {
	case r.State == api.Empty && r.Refills:
		return "is empty, and refills by " + r.reset()
	case r.State == api.Empty && r.Reset == 0:
		return "is empty"
	case r.State == api.Empty && r.Remaining >= 1 && r.Reserved >= 1:
		return fmt.Sprintf("is empty but for %.0f reserved, until %s", r.Reserved, r.reset())
	case r.State == api.Empty:
		return "is empty until " + r.reset()
	case r.Unmetered:
		return "has no limit"
	case r.Limit == 0:
		return "is only counted, as no limit has been seen"
	case r.State == api.Pacing && r.Refills:
		return fmt.Sprintf("is being paced at the %.0f a minute that it regains",
			r.Limit*60/cmp.Or(r.WindowSeconds, 60))
	case r.Reset == 0 || r.Refills:
		return "has " + left
	case r.State == api.Pacing:
		return fmt.Sprintf("is being paced until %s, with %s", r.reset(), left)
	case r.Status == api.Warning:
		return fmt.Sprintf("may run dry before its reset at %s, with %s", r.reset(), left)
	}
	return fmt.Sprintf("has %s until %s", left, r.reset())
}

func (r reading) reset() string {
	at := time.Unix(r.Reset, 0).In(r.now.Location())
	if r.toReset < briefly {
		return fmt.Sprintf("%s (in %.0f s)", at.Format("15:04:05 MST"), r.toReset.Seconds())
	}
	return fmt.Sprintf("%s (in %.0f min)", at.Format("15:04 MST"), r.toReset.Minutes())
}

func (r reading) who(overrides []api.Override) string {
	if len(r.names) == 0 {
		return ""
	}
	name := list(r.names)
	if r.outside() {
		name = "traffic that bypassed the proxy"
	} else if r.paused(overrides) {
		name += " (now paused)"
	}
	if r.taken < culpritPart*r.used {
		name = "of many agents " + name
	}
	if r.Limit == 0 || r.Refills {
		return fmt.Sprintf("%s took %.0f", name, r.taken)
	}
	if r.partial {
		return fmt.Sprintf("%s took at least %.0f", name, r.taken)
	}
	return fmt.Sprintf("%s took %.0f (%.0f%%)", name, r.taken, 100*r.taken/r.Limit)
}

func (r reading) sufferers() string {
	var parts []string
	if len(r.refused) > 0 {
		parts = append(parts, list(r.refused)+verb(r.refused, " was refused", " were refused"))
	}
	if len(r.waiting) > 0 {
		parts = append(parts, list(r.waiting)+verb(r.waiting, " is waiting", " are waiting"))
	}
	switch {
	case len(parts) > 0:
		return strings.Join(parts, " while ")
	case r.takerRefused:
		return verb(r.names, "it alone was refused", "they alone were refused")
	case r.takerWaits:
		return verb(r.names, "it alone is waiting", "they alone are waiting")
	}
	return "nobody is waiting"
}

func verb(agents []string, one, many string) string {
	if len(agents) == 1 {
		return one
	}
	return many
}

// list writes "a, b, c and 4 others".
func list(agents []string) string {
	var names []string
	for i, agent := range agents {
		if i == namesShown && len(agents) > namesShown+1 {
			names = append(names, fmt.Sprint(len(agents)-i, " others"))
			break
		}
		names = append(names, text.Printable(agent))
	}
	last := len(names) - 1
	if last == 0 {
		return names[0]
	}
	return strings.Join(names[:last], ", ") + " and " + names[last]
}
