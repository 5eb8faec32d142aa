package report

import (
	"encoding/csv"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/ratelord/ratelord/internal/util/text"
)

func (r Row) cells() []string {
	return []string{text.Printable(r.Key), text.Printable(r.Resource), fmt.Sprint(r.Requests), units(r.Cost),
		units(r.Saved),
		fmt.Sprint(r.Held), fmt.Sprint(r.Denied), fmt.Sprint(r.ShadowHeld), fmt.Sprint(r.ShadowDenied),
		units(r.Outside), units(r.Estimated)}
}

// WriteCSV writes the rows. A name that a spreadsheet would run as a formula gets an apostrophe before it.
func (r *Report) WriteCSV(out io.Writer) error {
	heads := []string{"key", "resource", "requests", "cost", "saved", "held", "denied", "shadow_held", "shadow_denied",
		"outside", "estimated"}
	// The last two columns come only with the reports that can have them, so the others keep their shape.
	if r.By != groupings[byOwner] && r.By != groupings[byDay] && !slices.ContainsFunc(r.Rows, Row.ofModel) {
		heads = heads[:len(heads)-2]
	}
	lines := [][]string{heads}
	for _, row := range r.Rows {
		cells := row.cells()
		cells[0], cells[1] = defuse(cells[0]), defuse(cells[1])
		lines = append(lines, cells[:len(heads)])
	}
	return csv.NewWriter(out).WriteAll(lines)
}

// defuse also looks behind each semicolon, where a spreadsheet in many languages starts a new cell.
func defuse(cell string) string {
	parts := strings.Split(cell, ";")
	for i, part := range parts {
		if strings.IndexAny(strings.TrimLeft(part, ` "`), "=+-@＝＋－＠") == 0 {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}

// WriteText writes the report for a terminal.
func (r *Report) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "From %s to %s", moment(r.Since), moment(r.Until))
	if r.Agent != "" {
		fmt.Fprintf(w, ", for the agent %s", text.Printable(r.Agent))
	}
	fmt.Fprintln(w)
	if len(r.Rows) == 0 {
		fmt.Fprintln(w, "\nNo requests in this period. Try a longer one, such as --since 7d.")
		return w.Flush()
	}
	r.writeRows(w)
	r.writeModels(w)
	if slices.ContainsFunc(r.Rows, func(row Row) bool { return row.Key == externalKey }) {
		fmt.Fprintf(w, "\n%s is what was spent without going through the proxy.\n", externalKey)
	}
	if len(r.Loops) > 0 {
		fmt.Fprintln(w, "\nPolling loops\nAGENT\tREQUEST\tTIMES\tEVERY\tCOST\tSAVED")
	}
	for _, l := range r.Loops {
		fmt.Fprintf(w, "%s\t%s\t%d\t%s\t%s\t%s\n", text.Printable(l.Agent), text.Printable(l.request()), l.Count, duration(l.IntervalSeconds), units(l.Cost), units(l.Saved))
	}
	if len(r.Advice) > 0 {
		fmt.Fprintln(w, "\nAdvice")
	}
	for _, a := range r.Advice {
		fmt.Fprintf(w, "- %s could save up to %s of the %s %s that it spent on %s.\n  %s\n",
			text.Printable(a.Agent), units(a.Saving), units(a.Cost), text.Printable(a.Resource), text.Printable(a.Request), text.Printable(a.Message))
	}
	if f := r.Forecasts; f.Judged > 0 {
		fmt.Fprintf(w, "\nForecasts: of %d with a known outcome, the P90 held in %s and the P99 in %s.\n",
			f.Judged, percentage(float64(f.P90Held)/float64(f.Judged)), percentage(float64(f.P99Held)/float64(f.Judged)))
	} else if r.Agent == "" {
		fmt.Fprintln(w, "\nForecasts: none can be judged until a pool runs dry or its window ends.")
	}
	return w.Flush()
}

// writeRows writes the table of all rows but the models'.
func (r *Report) writeRows(w io.Writer) {
	rows := slices.DeleteFunc(slices.Clone(r.Rows), Row.ofModel)
	if len(rows) == 0 {
		return
	}
	heads := []string{strings.ToUpper(r.By), "RESOURCE", "REQUESTS", "COST", "SAVED", "HELD", "DENIED"}
	if slices.ContainsFunc(rows, Row.shadowed) {
		heads = append(heads, "WOULD HOLD", "WOULD DENY")
	}
	fmt.Fprintf(w, "\n%s\n", strings.Join(heads, "\t"))
	for _, row := range rows {
		fmt.Fprint(w, strings.Join(row.cells()[:len(heads)], "\t"))
		if row.Outside > 0 {
			fmt.Fprintf(w, "\t(%s of the cost bypassed the proxy)", units(row.Outside))
		}
		fmt.Fprintln(w)
	}
}

func (r Row) shadowed() bool { return r.ShadowHeld+r.ShadowDenied > 0 }
