package cli

import (
	"cmp"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
)

// localCommands act on this machine alone.
var localCommands = []string{"ratelord serve", "ratelord demo", "ratelord ca rotate"}

// findDaemon settles which daemon a command is for. A flag outranks a variable, and a server a data directory.
func (a *app) findDaemon(cmd *cobra.Command) error {
	given := cmd.Flags().Changed
	local := slices.Contains(localCommands, cmd.CommandPath())
	switch {
	case given("server") && local:
		return usagef("`%s` works only on the daemon's own machine; leave out --server", cmd.CommandPath())
	case !given("server") && !given("data-dir") && !local:
		a.server = os.Getenv(adminclient.ServerVar)
	}
	a.client = adminclient.New(a.dataDir)
	// The commands that this one starts are for the same daemon.
	err := os.Unsetenv(adminclient.ServerVar)
	if a.server != "" {
		if a.client, err = adminclient.NewRemote(a.server, os.Getenv(adminclient.ServerCAVar)); err != nil {
			return usageError{err}
		}
		err = os.Setenv(adminclient.ServerVar, a.server)
	}
	a.client.Secret = strings.TrimSpace(os.Getenv(adminclient.SecretVar))
	if strings.ContainsFunc(a.client.Secret, func(r rune) bool { return r < ' ' }) {
		return usagef("%s must be one line: what `ratelord access add` printed", adminclient.SecretVar)
	}
	if err == nil && a.server != "" && strings.HasPrefix(cmd.CommandPath(), "ratelord ca ") {
		a.dataDir, err = launch.FetchCA(cmd.Context(), a.client)
	}
	return err
}

// proxyPassword has no flag, since a command line is public.
func proxyPassword() string {
	return cmp.Or(os.Getenv("RATELORD_PROXY_PASSWORD"), strings.TrimSpace(os.Getenv(adminclient.SecretVar)))
}

// newRelay is the process that `env` leaves behind for a proxy that speaks TLS.
func newRelay(a *app) *cobra.Command {
	return &cobra.Command{
		Use:    "relay HOST:PORT FILE",
		Short:  "Carry connections from a loopback port to the proxy over TLS, until FILE is deleted",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return launch.ServeRelay(cmd.Context(), a.daemon(), args[0], args[1], cmd.OutOrStdout())
		},
	}
}
