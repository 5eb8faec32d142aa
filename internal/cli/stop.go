package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
)

func newStop(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "stop",
		Short:   "Stop the daemon, once it has finished the requests in flight",
		Long:    "Stop the daemon and wait until it has gone. It is no failure if none is running.",
		Example: "  ratelord stop && ratelord serve",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, cancel := context.WithTimeoutCause(cmd.Context(), 2*time.Minute,
				errors.New("gave up waiting after 2 minutes"))
			defer cancel()
			pid, err := launch.Stop(ctx, a.daemon())
			stopped := err == nil
			switch {
			case !stopped && !errors.Is(err, adminclient.ErrNoDaemon):
				return err
			case asJSON:
				return printJSON(cmd.OutOrStdout(), map[string]bool{"stopped": stopped})
			case stopped:
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "Stopped the daemon (pid %d).\n", pid)
			default:
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "No daemon is running on %s.\n", a.dataDir)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
