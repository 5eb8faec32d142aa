package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/certs"
)

func newCA(a *app) *cobra.Command {
	return group("ca", "Manage the certificate authority that clients must trust",
		newCAPath(a), newCAFingerprint(a), newCAInstall(a), newCAUninstall(a), newCARotate(a))
}

func newCAPath(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "path",
		Short:   "Print the path of the CA's certificate, making the CA if there is none",
		Example: `  curl --proxy 127.0.0.1:7467 --cacert "$(ratelord ca path)" https://api.github.com/rate_limit`,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := ensureCA(cmd, a.dataDir); err != nil {
				return err
			}
			path, err := filepath.Abs(certs.Path(a.dataDir))
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), map[string]string{"path": path})
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), path)
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func newCAInstall(a *app) *cobra.Command {
	return &cobra.Command{
		Use:   "install",
		Short: "Add the CA to the system's trust store",
		Long: `Add the CA to the system's trust store. gh and other Go programs need this on macOS and Windows.

Run it as yourself: it shows each command, and calls sudo where it must.`,
		Example: "  ratelord ca install",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if _, err := os.Stat(certs.Path(a.dataDir)); err != nil && os.Getenv("SUDO_USER") != "" {
				return fmt.Errorf("there is no CA in %s, which may be root's directory and not yours: run this without sudo, or pass --data-dir", a.dataDir)
			}
			if err := ensureCA(cmd, a.dataDir); err != nil {
				return err
			}
			if err := certs.Install(a.dataDir, cmd.ErrOrStderr()); err != nil {
				return err
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "This system now trusts the CA. `ratelord ca uninstall` undoes that.")
			return err
		},
	}
}

func newCAUninstall(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "uninstall",
		Short:   "Take the CA out of the system's trust store",
		Example: "  ratelord ca uninstall",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := certs.Uninstall(a.dataDir, cmd.ErrOrStderr()); err != nil {
				return err
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "The CA is not in this system's trust store any more.")
			return err
		},
	}
}

func newCARotate(a *app) *cobra.Command {
	var (
		hosts []string
		only  bool
	)
	cmd := &cobra.Command{
		Use:     "rotate",
		Short:   "Replace the CA with a new one, for the same hosts and any more",
		Example: "  ratelord ca rotate\n  ratelord ca rotate --host github.example.com\n  ratelord ca rotate --only --host api.github.com",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if only && len(hosts) == 0 {
				return usagef("--only needs at least one --host")
			}
			if !only {
				old, _ := certs.Hosts(a.dataDir) // a lost or damaged CA is a reason to rotate
				if len(old) == 0 {
					old = firstCAHosts()
				}
				hosts = slices.Concat(old, hosts)
			}
			if err := certs.Rotate(a.dataDir, withoutProviders(hosts)); err != nil {
				return err
			}
			hosts, err := certs.Hosts(a.dataDir)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), `Made a new CA for %s: %s
A running daemon signs with the old one, and must be restarted: `+"`ratelord stop`"+`, then start it again.
Trust must be reinstalled: repeat any `+"`ratelord ca install` and `ratelord env`"+`, and replace any copies of ca.pem.
`, strings.Join(hosts, ", "), certs.Path(a.dataDir))
			return err
		},
	}
	cmd.Flags().StringSliceVar(&hosts, "host", nil, "`name` of a host to add (repeatable)")
	cmd.Flags().BoolVar(&only, "only", false, "drop the old CA's hosts")
	return cmd
}

func ensureCA(cmd *cobra.Command, dataDir string) error {
	if _, err := os.Stat(certs.Path(dataDir)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	hosts := firstCAHosts()
	if _, err := certs.Open(dataDir, hosts); err != nil {
		return err
	}
	fmt.Fprintln(cmd.ErrOrStderr(), "ratelord: made a CA for", strings.Join(hosts, ", "))
	return nil
}

// firstCAHosts returns the hosts that serve would govern with no --host.
func firstCAHosts() []string {
	if hosts := strings.Fields(strings.ReplaceAll(os.Getenv("RATELORD_HOST"), ",", " ")); len(hosts) > 0 {
		return withoutProviders(hosts)
	}
	return []string{"api.github.com"}
}

// withoutProviders lets a host be given as serve takes it, as in NAME=openai.
func withoutProviders(hosts []string) []string {
	names := make([]string, len(hosts))
	for i, host := range hosts {
		names[i], _, _ = strings.Cut(host, "=")
	}
	return names
}
