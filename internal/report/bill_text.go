package report

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// WriteCSV writes the rows, with exact dollars. A key that a spreadsheet would run gets an apostrophe before it.
func (b *Bill) WriteCSV(out io.Writer) error {
	lines := [][]string{{
		"key", "calls", "usd", "estimated_usd", "subscription_usd", "cache_saved_usd", "input_tokens",
		"cache_read_tokens",
		"cache_write_tokens", "cache_write_1h_tokens", "output_tokens", "reasoning_tokens", "web_searches",
	}}
	for _, r := range b.Rows {
		cells := []string{
			defuse(text.Printable(r.Key)), fmt.Sprint(r.Calls),
			r.USD.Decimal(), r.Estimated.Decimal(), r.Subscription.Decimal(), r.CacheSaved.Decimal(),
		}
		for _, n := range [...]int64{r.Input, r.CacheRead, r.CacheWrite, r.CacheWrite1h, r.Output, r.Reasoning,
			r.WebSearches} {
			cells = append(cells, fmt.Sprint(n))
		}
		lines = append(lines, cells)
	}
	return csv.NewWriter(out).WriteAll(lines)
}

// WriteText writes the bill for a terminal.
func (b *Bill) WriteText(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "From %s to %s", moment(b.Since), moment(b.Until))
	if b.Agent != "" {
		fmt.Fprintf(w, ", for the agent %s", text.Printable(b.Agent))
	}
	if len(b.Rows) == 0 {
		fmt.Fprintln(w, "\n\nNo model calls in this period. Try a longer one, such as --since 7d.")
		return w.Flush()
	}
	planned := b.Total.Subscription > 0
	heads := []string{strings.ToUpper(b.By), "CALLS", "COST", "IN", "CACHE READ", "CACHE WRITE", "OUT", "CACHE SAVED"}
	if planned {
		heads = append(heads, "SUBSCRIPTION")
	}
	fmt.Fprintf(w, "\n\n%s\n", strings.Join(heads, "\t"))
	for _, row := range b.Rows {
		row.write(w, planned)
	}
	if len(b.Rows) > 1 {
		BillRow{"in all", b.Total}.write(w, planned)
	}
	if b.Total.Estimated > 0 {
		fmt.Fprintf(w, "\n~ marks a cost that is partly estimated, %s in all: an answer stated no usage,\n"+
			"a model has no price, or an earlier release recorded the call.\n", b.Total.Estimated)
	}
	if len(b.Unpriced) > 0 {
		fmt.Fprintf(w, "\nWith no price, and counted as their provider's dearest model: %s.\n"+
			"Add them to `prices` in the policy file.\n", text.Printable(strings.Join(b.Unpriced, ", ")))
	}
	if planned {
		fmt.Fprintln(w, "\nSUBSCRIPTION is the list price of what a plan paid for. It is no part of COST.")
	}
	return w.Flush()
}

func (r BillRow) write(w io.Writer, planned bool) {
	cost := r.USD.String()
	if r.Estimated > 0 {
		cost = "~" + cost
	}
	fmt.Fprintf(w, "%s\t%d\t%s\t%d\t%d\t%d\t%d\t%s", text.Printable(r.Key), r.Calls, cost,
		r.Input, r.CacheRead, r.CacheWrite+r.CacheWrite1h, r.Output, r.CacheSaved)
	if planned {
		fmt.Fprintf(w, "\t%s", r.Subscription)
	}
	fmt.Fprintln(w)
}

// A ModelCall is what a call to a model used and cost, in its event usage_observed.
type ModelCall struct {
	Name     string `json:"name"`
	Tier     string `json:"tier,omitempty"`
	Region   string `json:"region,omitempty"`
	Session  string `json:"session,omitempty"`
	Subagent string `json:"subagent,omitempty"`
	NoPrice  bool   `json:"no_price,omitempty"`
	Costs
}

// modelCallOf returns nil unless the record has a model call's price.
func modelCallOf(in *event.Intent, u *event.Usage) *ModelCall {
	if in.Model == nil || u.Model == nil {
		return nil
	}
	return &ModelCall{
		Name: cmp.Or(u.Model.Model, in.Model.Name), Tier: u.Model.Tier, Region: u.Model.Region,
		Session: in.Model.Session, Subagent: in.Model.Subagent, NoPrice: u.Price.Guessed, Costs: costsOf(in.Model, u),
	}
}

// Sentence says what was spent, such as "$0.40, of which $0.10 is estimated".
func (c Costs) Sentence() string {
	sentence := c.USD.String()
	if c.Estimated > 0 {
		sentence += ", of which " + c.Estimated.String() + " is estimated"
	}
	if c.CacheSaved >= event.Cent {
		sentence += "; the prompt cache saved " + c.CacheSaved.String()
	}
	if c.Subscription > 0 {
		sentence += "; a subscription paid for what would have cost " + c.Subscription.String()
	}
	return sentence
}
