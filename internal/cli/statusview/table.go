package statusview

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	// sectionRows bounds each list, so that the pools stay in sight.
	sectionRows = 20
	// poolColumn is the most room for a pool's name. A longer one has a line to itself.
	poolColumn = 14
)

// Table writes the status once, with a row for each pool. program is how a command for this daemon begins.
// Only that command may be wider than the screen, so that it can be copied.
func (sc Screen) Table(out io.Writer, s *api.Status, program string) error {
	lines := sc.wrap(plain, "", "ratelord "+text.Printable(s.Version)+": "+s.Status)
	for _, line := range notices(s) {
		lines = append(lines, sc.wrap(plain, "! ", line)...)
	}
	if agents := culprits(s); agents != nil {
		command := program + " pause"
		for _, agent := range agents {
			command += " " + text.Printable(text.ShellWord(agent))
		}
		lines = append(lines, "To stop it: "+command+" --for 1h")
	}
	for _, line := range news(s) {
		lines = append(lines, sc.wrap(plain, "", line)...)
	}
	for _, section := range sections(s) {
		lines = append(append(lines, ""), sc.section(section, sectionRows)...)
	}
	lines = append(append(lines, ""), sc.addresses(s)...)
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprint(w, strings.Join(lines, "\n"), "\n\n")
	if s.Fleet != nil {
		writeNodes(w, s.Fleet)
	}
	fmt.Fprintln(w, strings.Join(sc.poolRows(s), "\n"))
	return w.Flush()
}

func (sc Screen) addresses(s *api.Status) []string {
	lines := sc.wrap(plain, "proxy      ", s.URL(s.Listen)+" for "+strings.Join(s.Hosts, ", "))
	if s.Admin != "" {
		lines = append(lines, sc.wrap(plain, "dashboard  ", s.URL(s.Admin)+"/")...)
	}
	policy := fmt.Sprintf("%s (%.12s)", text.Printable(s.Policy.Source), s.Policy.Hash)
	return append(lines, sc.wrap(plain, "policy     ", policy)...)
}

// poolRows lists the pools under their owners, the owner of most concern first.
func (sc Screen) poolRows(s *api.Status) []string {
	if len(s.Pools) == 0 {
		return noPools
	}
	heads := []string{"POOL", "STATE", "LEFT", "RESET", "DRY IN", "RISK"}
	widths := make([]int, len(heads))
	all, owners := byConcern(s.Pools), []string{}
	owned := map[string][]*api.Pool{}
	for i := range all {
		p := &all[i]
		if owned[p.Owner] == nil {
			owners = append(owners, p.Owner)
		}
		owned[p.Owner] = append(owned[p.Owner], p)
		for k, cell := range poolCells(s, p) {
			widths[k] = max(widths[k], len(heads[k]), columns(cell))
		}
	}
	widths[0] = min(widths[0], poolColumn)
	row := func(cells []string) (line string) {
		for k, cell := range cells {
			line += fit(cell, widths[k]) + "  "
		}
		return line
	}
	lines := []string{sc.line(piece{plain, row(heads) + "TOP SPENDER"})}
	for _, owner := range owners {
		lines = append(lines, sc.wrap(plain, "", text.Printable(owner))...)
		for _, p := range owned[owner] {
			cells := poolCells(s, p)
			if columns(cells[0]) > widths[0] {
				lines = append(lines, sc.wrap(plain, "  ", cells[0])...)
				cells[0] = ""
			}
			line := row(cells)
			if top := spenders(p); len(top) > 0 {
				used := fmt.Sprintf(" (%.0f)", top[0].Used)
				line += shorten(text.Printable(top[0].ID), max(1, sc.Width-columns(line+used))) + used
			}
			lines = append(lines, sc.line(piece{plain, line}))
		}
	}
	return lines
}

func poolCells(s *api.Status, p *api.Pool) []string {
	reset, dry, risk := "-", "-", "-"
	if seconds, open := toReset(s, p); open {
		reset = span(seconds)
	}
	if p.Refills {
		reset = refill(p)
	}
	if p.Limit > 0 {
		dry = spanOrNever(p.Forecast.P50)
		risk = percent(p.Forecast.PExhaustion)
	}
	return []string{"  " + text.Printable(p.Resource), state(p), quota(p), reset, dry, risk}
}

func writeNodes(w io.Writer, f *api.Fleet) {
	if !f.Connected {
		fmt.Fprintln(w, "Redis cannot be reached, so the nodes are as last seen.")
	}
	fmt.Fprintln(w, "NODE\tSTATUS\tPOLICY")
	for _, node := range f.Nodes {
		name, policy := text.Printable(node.ID), fmt.Sprintf("%.12s", text.Printable(node.PolicyHash))
		if node.ID == f.Node {
			name += " (this one)"
		}
		if node.PolicyDiffers {
			policy += " (differs)"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\n", name, text.Printable(node.Status), policy)
	}
	fmt.Fprintln(w)
}
