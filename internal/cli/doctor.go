package cli

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/cli/doctor"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newDoctor(a *app) *cobra.Command {
	var (
		options doctor.Options
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the daemon, trust, variables, disk and each installed client",
		Long: `Check the set-up, and list first whatever is wrong, with its fix. Each installed client makes one
request through the proxy that costs no quota: GET /rate_limit, or on a model host one with no key.
The exit code is 1 if a check failed.`,
		Example: "  ratelord doctor\n  RATELORD_PROXY_PASSWORD=… ratelord doctor --agent ci --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			options.DataDir, options.Version = a.dataDir, version
			options.Daemon = a.daemon()
			if err := completeAttribution(&options.Attribution); err != nil {
				return err
			}
			checks := doctor.Examine(cmd.Context(), options)
			failed := slices.ContainsFunc(checks, func(c doctor.Check) bool { return c.Result == doctor.Failed })
			out := cmd.OutOrStdout()
			if asJSON {
				if err := printJSON(out, map[string]any{"ok": !failed, "checks": checks}); err != nil {
					return err
				}
			} else {
				printChecks(out, checks)
			}
			if failed {
				return exitCode(1)
			}
			return nil
		},
	}
	cmd.Flags().StringVar(&options.Attribution.Agent, "agent", "",
		"`name` under which the requests are made (default: doctor)")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// printChecks leads with what is wrong, the gravest first.
func printChecks(out io.Writer, checks []doctor.Check) {
	order := []string{doctor.Failed, doctor.Warning, doctor.OK, doctor.Skipped}
	slices.SortStableFunc(checks,
		func(a, b doctor.Check) int { return slices.Index(order, a.Result) - slices.Index(order, b.Result) })
	if checks[0].Result == doctor.OK {
		fmt.Fprint(out, "Nothing is wrong.\n\n")
	}
	for _, c := range checks {
		fmt.Fprintf(out, "%-8s %-16s %s\n", c.Result, c.Name, text.Printable(c.Detail))
		if c.Fix != "" {
			fmt.Fprintf(out, "%25s %s\n\n", "fix:", text.Printable(c.Fix))
		}
	}
}
