package statusview

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"text/tabwriter"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/util/text"
)

const tokenRows = 10

// Tokens writes who spent tokens on which model, from the last day's report by agent. With no model in it, it writes nothing.
func Tokens(out io.Writer, spent *report.Report) error {
	type spender struct{ agent, model string }
	sums := map[spender]map[pools.Unit]float64{}
	for _, row := range spent.Rows {
		if spec := pools.Describe(row.Resource); spec.Model != "" && row.Cost > 0 {
			who := spender{row.Key, spec.Model}
			if sums[who] == nil {
				sums[who] = map[pools.Unit]float64{}
			}
			sums[who][spec.Unit] += row.Cost
		}
	}
	if len(sums) == 0 {
		return nil
	}
	tokens := func(who spender) float64 { return sums[who][pools.InputTokens] + sums[who][pools.OutputTokens] }
	spenders := slices.SortedFunc(maps.Keys(sums), func(a, b spender) int {
		return cmp.Or(cmp.Compare(tokens(b), tokens(a)), cmp.Compare(a.agent, b.agent), cmp.Compare(a.model, b.model))
	})
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\nIn the last 24 hours:\nAGENT\tMODEL\tREQUESTS\tTOKENS IN\tTOKENS OUT")
	for _, who := range spenders[:min(len(spenders), tokenRows)] {
		sum := sums[who]
		fmt.Fprintf(w, "%s\t%s\t%.0f\t%.0f\t%.0f\n", text.Printable(who.agent), text.Printable(who.model),
			sum[pools.Requests], sum[pools.InputTokens], sum[pools.OutputTokens])
	}
	if more := len(spenders) - tokenRows; more > 0 {
		fmt.Fprintf(w, "and %d more: see `ratelord report --since 24h`\n", more)
	}
	return w.Flush()
}
