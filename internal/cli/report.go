package cli

import (
	"context"
	"errors"
	"io"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/ledger"
)

func newReport(a *app) *cobra.Command {
	var by, agent, since, until string
	var asJSON, asCSV, fleet, usd bool
	cmd := &cobra.Command{
		Use:   "report",
		Short: "Show who spent the quota",
		Long: `Show what was spent, saved, held and denied in a period, the tokens of each model, the polling loops,
advice on spending less, and how often the forecasts held. The row sentinel:external is what was spent past the proxy.
With --usd it shows what model calls cost, their tokens of each kind, and what the prompt cache saved.
It works whether or not the daemon is running.`,
		Example: "  ratelord report\n  ratelord report --by day\n  ratelord report --usd --by model --since 7d\n" +
			"  ratelord report --agent crawler --by route --since 7d\n" +
			"  ratelord report --since 2026-01-01 --until 2026-02-01 --csv",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			query := queryOf("by", by, "agent", agent, "since", since, "until", until)
			if fleet {
				query.Set("fleet", "1")
			}
			if usd {
				query.Set("unit", api.USD)
			}
			var spending interface {
				WriteCSV(io.Writer) error
				WriteText(io.Writer) error
			}
			var err error
			if report.WantsBill(query) {
				spending, err = askReport(cmd.Context(), a, query, report.Billing)
			} else {
				spending, err = askReport(cmd.Context(), a, query, report.Spending)
			}
			switch {
			case err != nil:
				return err
			case asJSON:
				return printJSON(cmd.OutOrStdout(), spending)
			case asCSV:
				return spending.WriteCSV(cmd.OutOrStdout())
			}
			return spending.WriteText(cmd.OutOrStdout())
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&by, "by", "agent",
		"group by agent, workload, identity, scope, route, owner, run or day; in dollars also by "+
			"model, session or subagent")
	flags.BoolVar(&usd, "usd", false, "show what model calls cost, in dollars")
	flags.StringVar(&agent, "agent", "", "only this agent's requests")
	flags.StringVar(&since, "since", "",
		"start at this `time`, or this long ago (default an hour before --until, or a week by day)")
	flags.StringVar(&until, "until", "", "end at this `time`, or this long ago (default now)")
	flags.BoolVar(&fleet, "fleet", false, "sum the reports of all nodes")
	flags.BoolVar(&asJSON, "json", false, "print JSON")
	flags.BoolVar(&asCSV, "csv", false, "print the rows as CSV")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
	return cmd
}

// askReport asks the daemon or, if there is none, has answer read the ledger.
func askReport[T any](
	ctx context.Context, a *app, query url.Values, answer func(*ledger.Ledger, url.Values, time.Time) (*T, error),
) (*T, error) {
	return askLedger(ctx, a, "/report?"+query.Encode(), func(l *ledger.Ledger) (*T, error) {
		if query.Has("fleet") {
			return nil, errors.New("--fleet needs a running daemon to reach the other nodes: start " +
				"it, or leave out --fleet")
		}
		return answer(l, query, time.Now())
	})
}
