package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"os"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newAccess(a *app) *cobra.Command {
	return group("access", "Give and take the secrets of a shared server",
		newAccessAdd(a), newAccessList(a), newAccessRevoke(a))
}

func newAccessAdd(a *app) *cobra.Command {
	var req api.AccessRequest
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "add NAME",
		Short: "Make a secret, and print it",
		Long: `Make a secret, and print it this once: the daemon keeps only its hash. Its holder sets RATELORD_SECRET.

  agent     uses the proxy, and reads and reserves under its own name, which may be a pattern
  viewer    reads everything and changes nothing, as Prometheus and the dashboard do
  operator  may run every command, and use the proxy under its own name

A name may have several secrets, so that one can be replaced without a gap.`,
		Example: "  ratelord access add 'ci-*' --max-urgency normal\n  ratelord access add prometheus --role viewer\n" +
			"  ratelord access add ada --role operator --for 90d",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			req.Name = args[0]
			var added api.NewAccess
			err := a.daemon().Call(cmd.Context(), http.MethodPost, "/access", req, &added)
			if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Code == http.StatusBadRequest {
				return usageError{err}
			} else if err != nil {
				return err
			}
			printWarnings(cmd, added.Warnings)
			if asJSON {
				return printJSON(cmd.OutOrStdout(), added)
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), added.Secret)
			return err
		},
	}
	cmd.Flags().StringVar(&req.Role, "role", api.RoleAgent, "`role`: agent, viewer or operator")
	cmd.Flags().StringVar(&req.MaxUrgency, "max-urgency", "",
		"the highest `level` that its requests get (default: high)")
	cmd.Flags().StringVar(&req.For, "for", "", "expire after this `time`, such as 12h or 30d")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func newAccessList(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "list",
		Short:   "List who has a secret",
		Example: "  ratelord access list",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var list []api.Access
			if err := a.daemon().Call(cmd.Context(), http.MethodGet, "/access", nil, &list); err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), list)
			}
			if len(list) == 0 {
				fmt.Fprintln(cmd.ErrOrStderr(), "Nobody has a secret; `ratelord access add NAME` makes one.")
				return nil
			}
			table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			fmt.Fprintln(table, "NAME\tROLE\tMAX URGENCY\tCREATED\tEXPIRES")
			for _, entry := range list {
				fmt.Fprintln(table, text.Printable(entry.Name)+"\t"+entry.Role+"\t"+cmp.Or(entry.MaxUrgency, "-")+"\t"+
					entry.Created.Local().Format(time.DateTime)+"\t"+expiryOf(entry))
			}
			return table.Flush()
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func expiryOf(entry api.Access) string {
	switch {
	case entry.Expires.IsZero():
		return "never"
	case time.Now().After(entry.Expires):
		return "expired"
	}
	return entry.Expires.Local().Format(time.DateTime)
}

func newAccessRevoke(a *app) *cobra.Command {
	var req api.RevokeRequest
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "revoke NAME",
		Short: "End a name's secrets, and close their connections",
		Long: "End the secrets of NAME, spelt as in `ratelord access list`, on every node. Their " +
			"connections are closed.",
		Example: "  ratelord access revoke ada\n  ratelord access revoke 'ci-*' --keep-newest",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			req.Name = args[0]
			var result api.Revoked
			if err := a.daemon().Call(cmd.Context(), http.MethodPost, "/access/revoke", req, &result); err != nil {
				return err
			}
			printWarnings(cmd, result.Warnings)
			if asJSON {
				return printJSON(cmd.OutOrStdout(), result)
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "Revoked %d of the secrets of %s.\n",
				len(result.Revoked), text.Printable(req.Name))
			return err
		},
	}
	cmd.Flags().BoolVar(&req.KeepNewest, "keep-newest", false, "spare the latest, which has replaced the others")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func newCAFingerprint(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "fingerprint",
		Short: "Print the CA's fingerprint, by which another machine can check it",
		Long: "Print the CA's fingerprint. A machine that reaches the daemon without TLS needs it in " +
			launch.FingerprintVar + ".",
		Example: "  ratelord ca fingerprint",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			data, err := os.ReadFile(certs.Path(a.dataDir))
			if err != nil {
				return fmt.Errorf("%w; start the daemon first, or pass its --data-dir", err)
			}
			ca, fingerprint := launch.ReadCA(text.PlainLines(data))
			if ca == nil {
				return fmt.Errorf("%s holds no certificate; see `ratelord doctor`", certs.Path(a.dataDir))
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), map[string]string{"fingerprint": fingerprint})
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), fingerprint)
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
