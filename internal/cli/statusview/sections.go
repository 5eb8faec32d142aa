package statusview

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

// A section is a titled list of sentences, the most pressing first. more is the command that shows them all.
type section struct {
	title, more string
	lines       []string
}

// sections are those that have anything to say.
func sections(s *api.Status) []section {
	all := []section{
		{"Held now:", "events --held", Holds(s, "")},
		{"Backing off, after the provider refused:", "backoffs", backOffs(s)},
		{"Budgets:", "status --json", budgets(s)},
	}
	return slices.DeleteFunc(all, func(s section) bool { return len(s.lines) == 0 })
}

// Holds says who is waiting now, since when and why, the longest first. agent narrows that, unless it is "".
func Holds(s *api.Status, agent string) (lines []string) {
	type placed struct {
		api.Hold
		pool string
	}
	var holds []placed
	for _, p := range s.Pools {
		for _, h := range p.Holds {
			if agent == "" || h.Agent == agent {
				holds = append(holds, placed{h, p.Resource + " of " + p.Owner})
			}
		}
	}
	slices.SortStableFunc(holds, func(a, b placed) int { return cmp.Compare(b.WaitedSeconds, a.WaitedSeconds) })
	for _, h := range holds {
		lines = append(lines, text.Printable(fmt.Sprintf("%s, %d in %s, has waited %s for %s (explain %s)",
			h.Agent, h.Requests, h.pool, span(h.WaitedSeconds), h.WaitsFor, h.IntentID)))
	}
	return lines
}

func backOffs(s *api.Status) (lines []string) {
	for _, b := range s.BackOffs {
		lines = append(lines, text.Printable(fmt.Sprintf("%s: %s, for another %s (%s; backoffs lift %s)",
			b.Owner, b.Covers, span(b.Until.Sub(s.Time).Seconds()), b.Cause, b.ID)))
	}
	return lines
}

func budgets(s *api.Status) (lines []string) {
	mostUsedFirst := func(a, b api.Budget) int { return cmp.Compare(b.Used*a.Cap, a.Used*b.Cap) }
	from := func(t time.Time) string { return span(t.Sub(s.Time).Seconds()) }
	for _, b := range slices.SortedStableFunc(slices.Values(s.Budgets), mostUsedFirst) {
		line := b.Holder() + " has used " + b.Use()
		if b.Owner != "" {
			line += " of " + b.Owner
		}
		if b.Left() > 0 && !b.RunsOut.IsZero() {
			line += ", runs out in " + from(b.RunsOut)
		}
		if !b.Ends.IsZero() {
			line += ", renewed in " + from(b.Ends)
		}
		if b.Shadow {
			line += " (not enforced)"
		}
		lines = append(lines, text.Printable(line))
	}
	return lines
}

// section draws at most so many of its sentences.
func (sc Screen) section(s section, most int) []string {
	lines := []string{sc.line(piece{bold, s.title})}
	for i, sentence := range s.lines {
		if i == most {
			return append(lines,
				sc.line(piece{dim, fmt.Sprintf("  and %d more: see `ratelord %s`", len(s.lines)-i, s.more)}))
		}
		lines = append(lines, sc.wrap(plain, "  ", sentence)...)
	}
	return lines
}
