package cli

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newRestart(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "restart",
		Short: "Hand over to the program that is now at the daemon's path, and fail no call",
		Long: `Start the program that is now at the daemon's path, with the same flags and variables, and hand it the sockets
and the ledger. New calls wait a moment, held ones stay held, and the old process ends when its tunnels and
streams have. If the new program does not come up, the old one carries on.

This does not work on Windows, or as a container's first process. Of service managers, only systemd is told of
the new process.`,
		Example: "  sudo install ratelord /usr/bin/ratelord && ratelord restart",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var now api.Restarted
			err := a.daemon().Call(cmd.Context(), http.MethodPost, "/restart", nil, &now)
			refusal, refused := errors.AsType[*api.Error](err)
			switch {
			case refused && refusal.Code == http.StatusNotFound:
				return errors.New("the daemon that is running is too old to hand over; `ratelord " +
					"stop` it and start it again")
			case err != nil:
				return err
			case asJSON:
				return printJSON(cmd.OutOrStdout(), now)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Handed over to ratelord %s (pid %d).\n",
				text.Printable(now.Version), now.PID)
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
