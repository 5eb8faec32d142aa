package cli

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newReservations(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "reservations",
		Short:   "List the quota that is set aside, and by whom",
		Long:    "List the quota that `run --reserve` and the intent API have set aside, soonest to expire first.",
		Example: "  ratelord reservations\n  ratelord reservations release ID",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var list []api.Reservation
			if err := a.daemon().Call(cmd.Context(), http.MethodGet, "/reservations", nil, &list); err != nil {
				return err
			} else if asJSON {
				return printJSON(cmd.OutOrStdout(), list)
			}
			return printReservations(cmd.OutOrStdout(), list)
		},
	}
	cmd.PersistentFlags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.AddCommand(&cobra.Command{
		Use:   "release ID",
		Short: "Give a reservation back to its pool",
		Long: "Give what is left of a reservation back to its pool. Its agent goes on as any other; " +
			"`ratelord pause` stops it.",
		Example: "  ratelord reservations release \"$(ratelord reservations --json | jq -r '.[0].intent_id')\"",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			var released map[string]string
			if err := a.daemon().Call(cmd.Context(), http.MethodDelete, "/reservations/"+url.PathEscape(args[0]), nil,
				&released); err != nil {
				return err
			} else if asJSON {
				return printJSON(cmd.OutOrStdout(), released)
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Released %s.\n", args[0])
			return err
		},
	})
	return cmd
}

func printReservations(out io.Writer, list []api.Reservation) error {
	if len(list) == 0 {
		_, err := fmt.Fprintln(out, "Nothing is reserved.")
		return err
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "ID\tAGENT\tWORKLOAD\tOWNER\tLEFT\tEXPIRES IN")
	for _, r := range list {
		var left []string
		for _, resource := range slices.Sorted(maps.Keys(r.Left)) {
			left = append(left, fmt.Sprintf("%s=%.0f", text.Printable(resource), r.Left[resource]))
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%v\n", r.IntentID, text.Printable(r.Agent), text.Printable(r.Workload),
			text.Printable(r.Owner),
			strings.Join(left, ","), max(0, time.Until(r.ExpiresAt)).Round(time.Second))
	}
	return w.Flush()
}
