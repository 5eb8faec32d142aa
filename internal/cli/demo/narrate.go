package demo

import (
	"fmt"
	"io"
	"strings"
	"time"
)

// A Narrator tells what the demo is doing, within 80 columns.
type Narrator struct {
	Out io.Writer
	// Redraw keeps the newest line of progress moving, as a terminal can.
	Redraw bool

	// kept is when the last line that stays on the screen was written.
	kept time.Duration
}

func (n *Narrator) introduce(d *Demo) {
	fmt.Fprintf(n.Out, `Two jobs share a token, on a stand-in for GitHub that allows %d calls in %v.
  crawler  background work that has run away: it calls as fast as it can
  release  urgent work that turns up halfway, and needs %d calls

Dashboard, live in round 2: %s
`, d.quota(), d.window, d.releaseCalls(), d.dashboard)
}

const progressRow = "%5s  %-25s  %-21s  %s"

func (n *Narrator) announce(title string) {
	n.kept = 0
	fmt.Fprintf(n.Out, "\n%s\n"+progressRow+"\n", title, "", "quota left", "crawler", "release")
}

func (n *Narrator) progress(m moment) {
	const barWidth, keepEvery = 20, 2 * time.Second
	left := max(0, m.quota-m.QuotaUsed)
	filled := (left*barWidth + m.quota - 1) / m.quota
	bar := fmt.Sprint(strings.Repeat("█", filled), strings.Repeat("░", barWidth-filled), " ", left)
	row := fmt.Sprintf(progressRow, m.elapsed.Truncate(time.Second), bar, m.Crawler.brief(), m.Release.brief())
	if n.Redraw {
		row = "\r" + row + "\x1b[K"
	}
	if m.last || m.elapsed >= n.kept+keepEvery {
		n.kept += keepEvery
		fmt.Fprintln(n.Out, row)
	} else if n.Redraw {
		fmt.Fprint(n.Out, row)
	}
}

func (j Job) brief() string {
	switch {
	case j.Failed > 0:
		return fmt.Sprintf("%d ok, %d refused", j.Served, j.Failed)
	case j.Served > 0:
		return fmt.Sprintf("%d ok", j.Served)
	}
	return "-"
}

func (n *Narrator) tellSpending(s Spending) {
	fmt.Fprintf(n.Out, `
3. A coding agent in a loop, on a stand-in for a model, with a budget of $%.2f
It wanted %d calls, for $%.2f. It was stopped after %d, having spent $%.2f.
`, s.Cap, s.Wanted, s.USD/float64(max(1, s.Served))*float64(s.Wanted), s.Served, s.USD)
}

func (n *Narrator) invite(d *Demo) {
	fmt.Fprintf(n.Out, `
The jobs go on until Ctrl-C. Watch them at %s, or ask:
  ratelord --data-dir %[2]q status --watch
  ratelord --data-dir %[2]q report
`, d.dashboard, d.dir)
}

// Table sets the two rounds side by side.
func (r Result) Table() string {
	const layout = "%-28s %17s %15s\n"
	table := fmt.Sprintf(layout, "", "without ratelord", "with ratelord")
	row := func(name string, cell func(Tally) string) {
		table += fmt.Sprintf(layout, name, cell(r.Without), cell(r.With))
	}
	row("Release calls served",
		func(t Tally) string { return fmt.Sprint(t.Release.Served, " of ", t.Release.Served+t.Release.Failed) })
	row("  the slowest took", func(t Tally) string { return t.Release.slowest() })
	row("Crawler calls served", func(t Tally) string { return fmt.Sprint(t.Crawler.Served) })
	row("  the slowest took", func(t Tally) string { return t.Crawler.slowest() })
	row("Calls that GitHub refused", func(t Tally) string { return fmt.Sprint(t.RefusedByGitHub) })
	row("Quota used", func(t Tally) string { return fmt.Sprint(100*t.QuotaUsed/r.Quota, "%") })
	return table
}

func (j Job) slowest() string {
	if j.Served == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2f s", j.SlowestSeconds)
}
