package cli

import (
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/ledger"
)

func newExplain(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "explain ID",
		Short: "Show why one request was approved, held or denied",
		Long: `Show one intent, its pools and their forecasts at that moment, the rules that matched, the one that
decided, what would have let it through, and what it cost.

The ID is in the X-Ratelord-Intent header of every answer, and in ` + "`ratelord events`" + `.
It works whether or not the daemon is running.`,
		Example: "  ratelord events --held\n  ratelord explain 6ghr3cz81m0qk5wd",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			id := args[0]
			if strings.Trim(id, "./") == "" { // would name another route
				return usagef("%q is not an intent id", id)
			}
			explanation, err := askLedger(cmd.Context(), a, "/explain/"+url.PathEscape(id),
				func(l *ledger.Ledger) (*report.Explanation, error) { return report.Explain(l, id) })
			if err != nil {
				return err
			} else if asJSON {
				return printJSON(cmd.OutOrStdout(), explanation)
			}
			return explanation.WriteText(cmd.OutOrStdout())
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
