package sim

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/ratelord/ratelord/internal/util/text"
)

// Results set scenarios side by side behind several proxies.
type Results struct {
	Scenarios []Result `json:"scenarios"`
	Totals    []Total  `json:"totals"`
}

// A Result is one scenario's outcome behind each proxy.
type Result struct {
	Scenario string    `json:"scenario"`
	About    string    `json:"about,omitempty"`
	Outcomes []Outcome `json:"outcomes"`
}

// Compare plays built-in scenarios, files and directories of files in each of the given ways.
func Compare(names []string, ways []Options) (*Results, error) {
	names, err := expand(names)
	if err != nil {
		return nil, err
	}
	r, scenarios := &Results{}, make([]*Scenario, len(names))
	for i, name := range names {
		if scenarios[i], err = Load(name); err != nil {
			return nil, err
		}
		r.Scenarios = append(r.Scenarios, Result{Scenario: name, About: scenarios[i].About})
	}
	for _, options := range ways {
		outcomes := RunAll(scenarios, options)
		for i, o := range outcomes {
			r.Scenarios[i].Outcomes = append(r.Scenarios[i].Outcomes, o)
		}
		r.Totals = append(r.Totals, Sum(outcomes))
	}
	return r, nil
}

// WriteText writes the results as tables: a row for each agent or, if brief, for each scenario and proxy.
func (r *Results) WriteText(out io.Writer, brief bool) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if brief {
		r.writeScenarios(table)
	} else {
		for _, s := range r.Scenarios {
			s.writeAgents(table)
		}
		fmt.Fprint(table, "Prompt: answered within 1 s of first asking. Held: delayed or refused by the proxy. "+
			"Refused: by the provider.\n\n")
	}
	fmt.Fprintln(table, "IN ALL\tREFUSED\tJOBS\tFAILED\tSLOWED")
	for _, t := range r.Totals {
		fmt.Fprintf(table, "%s\t%d\t%s%s\n", t.Proxy, t.Refused, t.cells(), t.causes())
	}
	fmt.Fprintln(table, "Failed: ended by a refusal or a time-out, unfinished, or later than the deadline. "+
		"Slowed: took over 1.05 times its ungoverned time plus 1 s.")
	return table.Flush()
}

func (r *Results) writeScenarios(table io.Writer) {
	fmt.Fprintln(table, "SCENARIO\tBEHIND\tQUOTA USED\tREFUSED\tJOBS\tFAILED\tSLOWED")
	for _, s := range r.Scenarios {
		for _, o := range s.Outcomes {
			fmt.Fprintf(table, "%s\t%s\t%.1f%%\t%d\t%s%s\n", text.Printable(s.Scenario), o.Proxy, 100*o.Used, o.Refused,
				o.cells(), o.causes())
		}
	}
	fmt.Fprintln(table)
}

func (s *Result) writeAgents(table io.Writer) {
	fmt.Fprintln(table, strings.TrimSpace(text.Printable(s.Scenario)+": "+text.Printable(s.About)))
	fmt.Fprintln(table,
		"  BEHIND\tQUOTA USED\tAGENT\tSERVED\tPROMPT\tHELD\tREFUSED\tLONGEST UNSERVED\tJOB TIME\tJOBS\tFAILED\tSLOWED")
	for _, o := range s.Outcomes {
		lead := fmt.Sprintf("%s\t%.1f%%", o.Proxy, 100*o.Used)
		for _, a := range o.Agents {
			job := "-"
			if a.Slowdown > 0 {
				job = fmt.Sprintf("%.2fx", a.Slowdown)
			}
			fmt.Fprintf(table, "  %s\t%s\t%d\t%.1f%%\t%d\t%d\t%.0f s\t%s\t%s\n", lead, text.Printable(a.Name), a.Served,
				100*float64(a.Prompt)/float64(max(1, a.Asked)), a.Held, a.Refused, a.LongestUnserved, job, a.cells())
			lead = "\t"
		}
	}
	fmt.Fprintln(table)
}

func (c *JobCounts) cells() string {
	if c.Jobs == 0 {
		return "0\t-\t-"
	}
	return fmt.Sprintf("%d\t%d\t%d", c.Jobs, c.Failed, c.Slowed)
}

func (c *JobCounts) causes() string {
	var causes []string
	for _, cause := range slices.Sorted(maps.Keys(c.Failures)) {
		causes = append(causes, fmt.Sprint(c.Failures[cause], " ", cause))
	}
	if len(causes) == 0 {
		return ""
	}
	return "  (failed: " + strings.Join(causes, ", ") + ")"
}
