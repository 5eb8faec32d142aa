package cli

import (
	"fmt"
	"net/http"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newHosts(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "hosts",
		Short:   "List, add and remove the governed hosts",
		Example: "  ratelord hosts\n  ratelord hosts add api.example.com=generic",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var list []api.Host
			if err := a.daemon().Call(cmd.Context(), http.MethodGet, "/hosts", nil, &list); err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), list)
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "HOST\tKIND")
			for _, h := range list {
				fmt.Fprintf(table, "%s\t%s\n", text.Printable(h.Name), text.Printable(h.Provider))
			}
			return table.Flush()
		},
	}
	cmd.PersistentFlags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.AddCommand(newHostsAdd(a, &asJSON), newHostsRemove(a, &asJSON))
	return cmd
}

func newHostsAdd(a *app, asJSON *bool) *cobra.Command {
	return &cobra.Command{
		Use:   "add NAME[=KIND]...",
		Short: "Govern a host from now on",
		Long: `Govern a host from now on, on every node and after a restart. If no daemon answers, one is started.

KIND is github, gitlab, anthropic, openai, gemini, or generic for any other API. The providers' own hosts need
none, and any other name without one is taken for GitHub Enterprise.

The CA is issued again under the same key. Commands that run has started keep working, but their calls to the new
host stay ungoverned. Any other program that has read the CA must be restarted before it calls the new host.`,
		Example: "  ratelord hosts add api.anthropic.com gitlab.com\n  ratelord hosts add api.linear.app=generic",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if _, err := launch.FindDaemon(cmd.Context(), a.daemon(), cmd.ErrOrStderr()); err != nil {
				return err
			}
			changed, err := launch.ChangeHosts(cmd.Context(), a.daemon(), "/hosts", args)
			if err != nil {
				return err
			}
			for _, h := range changed.Hosts {
				bare := !strings.Contains(strings.ToLower(strings.Join(args, " ")), h.Name+"=")
				if bare && h.Provider == api.GitHub && !strings.Contains(h.Name, "github") {
					changed.Warnings = append(changed.Warnings,
						"for an API that is not GitHub's, remove it and add "+h.Name+"=generic")
				}
			}
			return printHostsChanged(cmd, changed, *asJSON, "%s is now governed as %s.\n")
		},
	}
}

func newHostsRemove(a *app, asJSON *bool) *cobra.Command {
	return &cobra.Command{
		Use:     "remove NAME...",
		Short:   "Stop governing a host",
		Long:    "Stop governing a host. New connections to it are tunnelled, and the CA no longer vouches for it.",
		Example: "  ratelord hosts remove api.linear.app",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			changed, err := launch.ChangeHosts(cmd.Context(), a.daemon(), "/hosts/remove", args)
			if err != nil {
				return err
			}
			return printHostsChanged(cmd, changed, *asJSON, "%s is no longer governed as %s.\n")
		},
	}
}

// printHostsChanged takes a format for a host's name and kind.
func printHostsChanged(cmd *cobra.Command, changed api.HostsChanged, asJSON bool, format string) error {
	if asJSON {
		return printJSON(cmd.OutOrStdout(), changed)
	}
	if len(changed.Hosts) == 0 {
		fmt.Fprintln(cmd.OutOrStdout(), "Nothing has changed: all of these are governed already.")
	}
	for _, h := range changed.Hosts {
		fmt.Fprintf(cmd.OutOrStdout(), format, text.Printable(h.Name), text.Printable(h.Provider))
	}
	printWarnings(cmd, changed.Warnings)
	return nil
}
