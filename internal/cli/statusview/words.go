// Package statusview draws the daemon's status for a terminal.
package statusview

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/width"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

var noPools = []string{
	"No traffic yet. Try:",
	"  ratelord run -- gh api user",
	"or, with no token:",
	"  ratelord demo",
}

// notices lists what an operator should know before reading any figure.
func notices(s *api.Status) []string {
	var lines []string
	for _, problem := range s.Problems {
		// Back-offs have a section of their own.
		if !slices.ContainsFunc(s.BackOffs, func(b api.BackOff) bool { return b.String() == problem }) {
			lines = append(lines, text.Printable(problem))
		}
	}
	for _, sentence := range s.Unpriced {
		if !slices.Contains(s.Problems, sentence) {
			lines = append(lines, text.Printable(sentence))
		}
	}
	if s.Shadow {
		lines = append(lines, "shadow mode: verdicts are recorded, not enforced")
	}
	return lines
}

// news lists what is so and is no alarm: the pools being paced, then the pauses and limits.
func news(s *api.Status) []string {
	var lines []string
	for i, p := range byConcern(s.Pools) {
		leads := i == 0 && len(s.Problems) == 0
		if (leads || p.State == api.Pacing) && p.Summary != "" && !slices.Contains(s.Problems, p.Summary) &&
			len(lines) < topNotices {
			lines = append(lines, text.Printable(p.Summary))
		}
	}
	for _, o := range s.Overrides {
		lines = append(lines, text.Printable(o.String())+".")
	}
	return lines
}

// culprits took the pool of most concern that is in trouble, and are not yet paused.
func culprits(s *api.Status) []string {
	for _, p := range byConcern(s.Pools) {
		if p.Status != api.OK && len(p.Culprits) > 0 {
			return p.Culprits
		}
	}
	return nil
}

// spenders are a pool's agents in plain words, without the daemon's own calls.
func spenders(p *api.Pool) (agents []api.Agent) {
	for _, a := range p.Agents {
		switch a.ID {
		case event.DaemonAgent:
			continue
		case event.ExternalAgent:
			a.ID = "not via ratelord"
		case event.OtherAgent:
			a.ID = "other agents"
		}
		agents = append(agents, a)
	}
	return agents
}

// state is a pool's status, or its state where that says more.
func state(p *api.Pool) string {
	if p.Status != api.Degraded && (p.State == api.Pacing || p.State == api.Empty) {
		return p.State
	}
	return p.Status
}

// byConcern puts first the pools that are in trouble, then those that are most used.
func byConcern(pools []api.Pool) []api.Pool {
	concern := func(p api.Pool) float64 {
		score := 0.0
		if p.Limit > 0 {
			score = 1 - p.Remaining/p.Limit
		}
		if p.Status != api.OK {
			score += 4
		}
		if p.State == api.Pacing || p.State == api.Empty {
			score += 2
		}
		return score
	}
	return slices.SortedStableFunc(slices.Values(pools),
		func(a, b api.Pool) int { return cmp.Compare(concern(b), concern(a)) })
}

// toReset is the seconds until the pool's window ends, and false while none is open.
func toReset(s *api.Status, p *api.Pool) (float64, bool) {
	return max(0, float64(p.Reset-s.Time.Unix())), p.Reset != 0
}

// refill is a bucket's rate, which stands where a window has its reset.
func refill(p *api.Pool) string {
	if p.WindowSeconds > 3600 {
		return fmt.Sprintf("+%.0f/h", p.Limit*3600/p.WindowSeconds)
	}
	return fmt.Sprintf("+%.0f/min", p.Limit*60/cmp.Or(p.WindowSeconds, 60))
}

func quota(p *api.Pool) string {
	switch {
	case p.Limit == 0 && pools.Describe(p.Resource).Model != "": // the provider names no limit for it
		return "counted"
	case p.Unmetered:
		return "no limit"
	case p.Limit == 0:
		return "unknown"
	}
	return fmt.Sprintf("%.0f/%.0f", p.Remaining, p.Limit)
}

func span(seconds float64) string {
	switch s := int(math.Round(min(seconds, 1e9))); {
	case s < 60:
		return fmt.Sprintf("%ds", s)
	case s < 3600:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case s < 86400:
		return fmt.Sprintf("%dh%02dm", s/3600, s%3600/60)
	case s < 100*86400:
		return fmt.Sprintf("%dd%02dh", s/86400, s%86400/3600)
	}
	return ">99d"
}

func spanOrNever(seconds *float64) string {
	if seconds == nil {
		return "never"
	}
	return span(*seconds)
}

func percent(fraction float64) string { return fmt.Sprintf("%.0f%%", 100*fraction) }

func runeColumns(r rune) int {
	switch kind := width.LookupRune(r).Kind(); {
	case unicode.In(r, unicode.Mn, unicode.Me):
		return 0
	case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
		return 2
	}
	return 1
}

func columns(s string) int {
	n := 0
	for _, r := range s {
		n += runeColumns(r)
	}
	return n
}

// clip shortens s to at most n columns.
func clip(s string, n int) string {
	if columns(s) <= n {
		return s
	}
	used := 0
	for i, r := range s {
		if used += runeColumns(r); used >= n {
			return s[:i] + strings.Repeat("…", min(max(n, 0), 1))
		}
	}
	return s
}

// shorten is clip for a name. It keeps both ends, since names that are alike tend to differ in the last part.
func shorten(s string, n int) string {
	if columns(s) <= n {
		return s
	}
	head, tail := clip(s, (n+1)/2), []rune(s)
	for columns(head)+columns(string(tail)) > n {
		tail = tail[max(1, len(tail)-n):]
	}
	return head + string(tail)
}

// fit makes a caller's text printable and exactly n columns wide.
func fit(s string, n int) string {
	s = shorten(text.Printable(s), n)
	return s + strings.Repeat(" ", max(0, n-columns(s)))
}
