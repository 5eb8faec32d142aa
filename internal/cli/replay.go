package cli

import (
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/sim"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newReplay(a *app) *cobra.Command {
	var policies, since, until string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "replay --policies FILE",
		Short: "Show what another policy file would have done to recorded traffic",
		Long: `Send each recorded intent through the real arbiter again, in virtual time, under another policy file, and
compare the verdicts. GitHub is modelled from the recorded limits and outside use. Clients are not: none slows down or
retries because of a new verdict, and no identity is switched or stale copy served.
It works whether or not the daemon is running.`,
		Example: "  ratelord replay --policies stricter.yaml --since 7d",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			rules, err := a.loadRules(policies)
			if err != nil {
				return err
			}
			scan := func(visit func(*event.Record) error) error {
				return a.scanRecords(cmd.Context(), queryOf("since", since, "until", until), visit)
			}
			fmt.Fprintln(cmd.ErrOrStderr(), "Reading the ledger...")
			comparison, err := sim.Replay(scan, rules, progressOn(cmd.ErrOrStderr()))
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), comparison)
			}
			return writeComparison(cmd.OutOrStdout(), comparison)
		},
	}
	cmd.Flags().StringVar(&policies, "policies", "", "the policy `file` to try, or default for the built-in one")
	cmd.Flags().StringVar(&since, "since", "24h", "start at this `time`, or this long ago")
	cmd.Flags().StringVar(&until, "until", "", "end at this `time`, or this long ago (default now)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// progressOn rewrites one line on a terminal, and elsewhere adds a line every few seconds.
func progressOn(w io.Writer) func(done, total int) {
	period, end := 5*time.Second, "\n"
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		period, end = 100*time.Millisecond, "\r"
	}
	shown := time.Now()
	return func(done, total int) {
		if done == total {
			end = "\n"
		} else if time.Since(shown) < period {
			return
		}
		shown = time.Now()
		fmt.Fprintf(w, "Replayed %d of %d records (%d%%)%s", done, total, 100*done/total, end)
	}
}

func writeComparison(out io.Writer, c *sim.Comparison) error {
	if c.Intents == 0 {
		_, err := fmt.Fprintln(out, "No intent was recorded in that period. Try a longer --since.")
		return err
	}
	cells := func(t sim.Tally) string { return fmt.Sprintf("%d (%.0f s)\t%d", t.Held, t.HeldSeconds, t.Denied) }
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "AGENT\tINTENTS\tWERE HELD\tWERE REFUSED\tWOULD BE HELD\tWOULD BE REFUSED")
	for _, row := range c.Rows {
		fmt.Fprintf(table, "%s\t%d\t%s\t%s\n", text.Printable(row.Agent), row.Intents, cells(row.Recorded),
			cells(row.Replayed))
	}
	if len(c.Rules) > 0 {
		fmt.Fprintln(table, "\nRULE\tWOULD HOLD\tWOULD REFUSE")
	}
	for _, rule := range slices.Sorted(maps.Keys(c.Rules)) {
		fmt.Fprintf(table, "%s\t%s\n", text.Printable(rule), cells(*c.Rules[rule]))
	}
	return table.Flush()
}
