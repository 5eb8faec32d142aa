package statusview

import (
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	costRows    = 10
	agentColumn = 32
)

// Costs writes what each agent's model calls cost, from the last day's bill. For an empty one it writes nothing.
func Costs(out io.Writer, bill *report.Bill) error {
	if len(bill.Rows) == 0 {
		return nil
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "\nModel calls in the last 24 hours:\nAGENT\tCALLS\tCOST\tTOKENS IN\tTOKENS OUT")
	for _, row := range bill.Rows[:min(len(bill.Rows), costRows)] {
		in := row.Input + row.CacheRead + row.CacheWrite + row.CacheWrite1h
		fmt.Fprintf(w, "%s\t%d\t%s\t%d\t%d\n", shorten(text.Printable(row.Key), agentColumn), row.Calls, row.USD, in,
			row.Output)
	}
	if more := len(bill.Rows) - costRows; more > 0 {
		fmt.Fprintf(w, "and %d more: see `ratelord report --usd --since 24h`\n", more)
	}
	return w.Flush()
}
