package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/schema/event"
)

func newRun(a *app) *cobra.Command {
	var (
		job     launch.Job
		reserve []string
	)
	cmd := &cobra.Command{
		Use:   "run [flags] -- COMMAND [ARG...]",
		Short: "Run a command through the proxy",
		Long: `Run a command with the proxy, trust and attribution set up for gh, git, curl, wget, Go, Python,
Ruby, PHP, Perl, Node, Bun and Deno.

If no daemon answers, one is started in the background. It takes the flags of serve from
variables, such as RATELORD_POLICIES. If it goes while the command runs, it is started again as it was.

For a shared server, set RATELORD_SERVER and RATELORD_SECRET. A password of --passwords goes in
RATELORD_PROXY_PASSWORD.

The exit code is the command's: 128+N if signal N ended it, 127 if it was not found, 126 if it could not be run.`,
		Example: `  ratelord run -- gh issue list
  ratelord run --max-usd 2 -- claude -p "fix the failing test"
  ratelord run --agent crawler --urgency background -- python3 crawl.py
  ratelord run --max-wait 62m -- ./migrate.sh
  ratelord run --agent release --reserve core=300,search=5 -- make release`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if len(args) == 0 {
				return usagef("name a command to run, as in `ratelord run -- gh issue list`")
			}
			if err := completeAttribution(&job.Attribution); err != nil {
				return err
			}
			if job.Reserve, err = launch.ParseReserve(reserve); err != nil {
				return usageError{err}
			}
			if len(reserve) == 0 && (job.Identity != "" || cmd.Flags().Changed("reserve")) {
				return usagef("say what to reserve, as in --reserve core=300")
			}
			job.Args = args
			job.Daemon = a.daemon()
			job.Stdin = cmd.InOrStdin()
			job.Stdout = cmd.OutOrStdout()
			job.Stderr = cmd.ErrOrStderr()
			code, err := job.Run(cmd.Context())
			if err != nil {
				fmt.Fprintln(job.Stderr, "ratelord:", err)
			}
			return exitCode(code)
		},
	}
	cmd.Flags().SetInterspersed(false) // what follows the command is the command's
	attributionFlags(cmd, &job.Attribution, "the command's name")
	cmd.Flags().Func("max-usd", "refuse the command's model calls once they have cost these `dollars`",
		func(value string) error {
			limit, err := event.ParseUSD(value)
			if err != nil || limit <= 0 {
				return errors.New("give dollars above 0, such as 2 or 0.50")
			}
			job.Attribution.MaxUSD = limit.Decimal()
			return nil
		})
	cmd.Flags().StringSliceVar(&reserve, "reserve", nil,
		"start only once this `quota` is set aside, such as core=300,search=5")
	cmd.Flags().StringVar(&job.Identity, "identity", "",
		"`name` of the identity to reserve from (default: that of GH_TOKEN, GITHUB_TOKEN or gh's login)")
	return cmd
}
