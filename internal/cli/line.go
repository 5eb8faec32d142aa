package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/cli/budget"
	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
)

// lineTimeout is short, since a prompt waits for the line.
const lineTimeout = 2 * time.Second

// addLine gives the status command its --line.
func addLine(a *app, status *cobra.Command) {
	var (
		line  bool
		agent string
		whole = status.RunE
	)
	status.Flags().BoolVar(&line, "line", false, "print one line, for a prompt or a coding agent's hook")
	whoseFlag(status, &agent)
	status.MarkFlagsMutuallyExclusive("line", "watch")
	status.MarkFlagsMutuallyExclusive("line", "fleet")
	status.RunE = func(cmd *cobra.Command, args []string) error {
		if !line && cmd.Flags().Changed("agent") {
			return usagef("--agent goes with --line")
		} else if !line {
			return whole(cmd, args)
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), lineTimeout)
		defer cancel()
		s, err := launch.Status(ctx, a.daemon())
		switch {
		case errors.Is(err, adminclient.ErrNoDaemon):
			return adminclient.ErrNoDaemon
		case err != nil && ctx.Err() != nil:
			return fmt.Errorf("the daemon did not answer in %v", lineTimeout)
		case err != nil:
			return err
		}
		b := budget.Of(s, callerOf(agent))
		if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
			return printJSON(cmd.OutOrStdout(), struct {
				Line string `json:"line"`
				budget.Budget
			}{b.Line(), b})
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), b.Line())
		return err
	}
}
