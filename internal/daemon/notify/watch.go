package notify

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/summary"
	"github.com/ratelord/ratelord/internal/schema/api"
)

const (
	// confirmAfter lets the first victims show, so that the message can name them.
	confirmAfter = time.Second
	// An incident ends after a quiet time. That grows each time the trouble comes back within longestQuiet, so that a
	// pool which runs dry in every window is one incident and not many.
	shortestQuiet = 5 * time.Second
	longestQuiet  = 2 * time.Hour
	quietGrowth   = 40
)

// The values of a Change's Event.
const (
	began = "began"
	ended = "ended"
)

// A Change is the beginning or the end of an incident, or news of a budget. One about the daemon has no pool.
type Change struct {
	Event    string    `json:"event"`
	Time     time.Time `json:"time"`
	Summary  string    `json:"summary"`
	Owner    string    `json:"owner,omitempty"`
	Resource string    `json:"resource,omitempty"`
	State    string    `json:"state,omitempty"`
	Reset    int64     `json:"reset,omitempty"`
	Culprit  string    `json:"culprit,omitempty"`
	Culprits []string  `json:"culprits,omitempty"`
	// Command pauses the culprit.
	Command string `json:"pause_command,omitempty"`
	// Budget is set in news of one, of whose cap Percent has been reached.
	Budget  *api.Budget `json:"budget,omitempty"`
	Percent int         `json:"percent,omitempty"`
}

type subject struct{ owner, resource string }

type incident struct {
	first, last time.Time
	quiet       time.Duration
	// open lasts from the first message to the second. told is false if another node sent them.
	open, told bool
}

// A watch turns a series of statuses into the beginnings and ends of incidents.
type watch struct {
	// claim reports whether this node is the first to speak of an incident.
	claim     func(key string) bool
	incidents map[subject]*incident
}

func (w *watch) observe(s *api.Status) (changes []Change) {
	now, troubled := s.Time, map[subject]bool{}
	facts := map[subject]Change{{}: {Summary: "the daemon is working normally."}}
	if s.Status == api.Degraded {
		facts[subject{}], troubled[subject{}] = Change{Summary: "the daemon is degraded: " + problems(s) + "."}, true
	}
	for i := range s.Pools {
		p := &s.Pools[i]
		if key := (subject{p.Owner, p.Resource}); w.incidents[key] != nil || summary.Incident(p, now) {
			facts[key] = Change{Summary: p.Summary, State: p.State, Reset: p.Reset, Culprit: p.Culprit,
				Culprits: p.Culprits}
			troubled[key] = summary.Incident(p, now)
		}
	}
	for key, is := range troubled {
		if is && w.incidents[key] == nil {
			w.incidents[key] = &incident{}
		}
	}
	for _, key := range slices.SortedFunc(maps.Keys(w.incidents), func(a, b subject) int {
		return cmp.Or(cmp.Compare(a.owner, b.owner), cmp.Compare(a.resource, b.resource))
	}) {
		in, c := w.incidents[key], facts[key]
		c.Time = now
		c.Owner = key.owner
		c.Resource = key.resource
		switch c.Event = in.step(now, troubled[key]); c.Event {
		case began:
			// Nodes may see a reset a second apart.
			in.told = key == subject{} || w.claim(fmt.Sprint(key.owner, " ", key.resource, " ", (c.Reset+30)/60))
		case ended:
			c.Culprit, c.Culprits = "", nil
			c.Summary = cmp.Or(c.Summary, key.resource+" of "+key.owner+" is no longer in use.")
		}
		if c.Event != "" && in.told {
			changes = append(changes, c)
		}
		if !in.open && now.Sub(in.last) > longestQuiet {
			delete(w.incidents, key)
		}
	}
	return changes
}

// step returns began, ended or "".
func (in *incident) step(now time.Time, troubled bool) string {
	if !troubled {
		if in.first = (time.Time{}); in.open && now.Sub(in.last) >= in.quiet {
			in.open, in.last = false, now
			return ended
		}
		return ""
	}
	if in.last = now; in.first.IsZero() {
		in.first = now
	}
	if in.open || now.Sub(in.first) < confirmAfter {
		return ""
	}
	in.open, in.quiet = true, min(max(shortestQuiet, in.quiet*quietGrowth), longestQuiet)
	return began
}

// problems leaves out those of pools, which are incidents of their own.
func problems(s *api.Status) string {
	own := slices.DeleteFunc(slices.Clone(s.Problems), func(problem string) bool {
		return slices.ContainsFunc(s.Pools, func(p api.Pool) bool { return p.Summary == problem })
	})
	return strings.Join(own[:min(len(own), changesShown)], "; ")
}
