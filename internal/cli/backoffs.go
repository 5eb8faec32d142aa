package cli

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newBackOffs(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "backoffs",
		Short: "List the calls that are held because a provider refused",
		Long: "List the back-offs in force. Each holds some of an owner's calls, after the " +
			"provider refused one of them.",
		Example: "  ratelord backoffs\n  ratelord backoffs lift --all",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var s api.Status
			if err := a.daemon().Call(cmd.Context(), http.MethodGet, "/status", nil, &s); err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), s.BackOffs)
			}
			return printBackOffs(cmd.OutOrStdout(), &s)
		},
	}
	cmd.PersistentFlags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.AddCommand(newLift(a, &asJSON))
	return cmd
}

func newLift(a *app, asJSON *bool) *cobra.Command {
	var req api.LiftRequest
	cmd := &cobra.Command{
		Use:   "lift ID",
		Short: "End a back-off before its time",
		Long: "End a back-off on every node, and let the calls that it holds go. If the provider " +
			"refuses again, a new\n" +
			"one begins. GitHub may ban an account that keeps calling while it is told to wait.",
		Example: "  ratelord backoffs lift 5f0c2a91\n  ratelord backoffs lift --all",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) > 1 || req.All == (len(args) == 1) {
				return errors.New("give the id of one back-off, as `ratelord backoffs` shows it, or --all")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if !req.All {
				req.ID = args[0]
			}
			var lifted []api.BackOff
			if err := a.daemon().Call(cmd.Context(), http.MethodPost, "/backoffs/lift", req, &lifted); err != nil {
				return err
			}
			out := cmd.OutOrStdout()
			if *asJSON {
				return printJSON(out, lifted)
			}
			if len(lifted) == 0 {
				fmt.Fprintln(out, noBackOff)
			}
			for _, b := range lifted {
				fmt.Fprintln(out, text.Printable("Lifted the back-off of "+b.Owner+" for "+b.Covers+"."))
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&req.All, "all", false, "end every back-off")
	return cmd
}

const noBackOff = "No back-off is in force."

func printBackOffs(out io.Writer, s *api.Status) error {
	if len(s.BackOffs) == 0 {
		_, err := fmt.Fprintln(out, noBackOff)
		return err
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "ID\tOWNER\tHOLDS\tBECAUSE\tENDS IN")
	for _, b := range s.BackOffs {
		end := b.Until.Sub(s.Time).Round(time.Second).String()
		if !b.NextProbe.IsZero() {
			end += ", or when a probe is served"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", b.ID, text.Printable(b.Owner), text.Printable(b.Covers), b.Cause, end)
	}
	return w.Flush()
}
