package cli

import (
	"errors"
	"fmt"
	"net/http"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/schema/api"
)

func newReload(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "reload [FILE]",
		Short: "Have the daemon read its policy file again, or take another",
		Long: "Have the daemon read its policy file again or, with FILE, take that file from now on, " +
			"also after a restart.\n" +
			"The name `default` stands for the built-in policy. A file with any error is refused whole, " +
			"and the old rules stay.",
		Example: "  ratelord reload policies.yaml\n  $EDITOR policies.yaml && ratelord reload\n" +
			"  ratelord reload default",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			var req api.ReloadRequest
			if len(args) == 1 {
				if req.File = args[0]; req.File == "" {
					return usagef("FILE is empty; name a policy file, or `default`")
				} else if req.File != api.DefaultPolicy {
					if req.File, err = filepath.Abs(req.File); err != nil {
						return err
					}
				}
			}
			var policy api.Policy
			err = a.daemon().Call(cmd.Context(), http.MethodPost, "/reload", req, &policy)
			if refusal, ok := errors.AsType[*api.Error](err); ok {
				policy.Error = refusal.Message
			} else if err != nil {
				return err
			}
			printWarnings(cmd, policy.Warnings)
			if asJSON {
				if err := printJSON(cmd.OutOrStdout(), policy); err != nil {
					return err
				}
			}
			if policy.Error != "" {
				return errors.New(policy.Error)
			}
			if !asJSON {
				_, err = fmt.Fprintf(cmd.OutOrStdout(), "Reloaded %s (%.12s).\n", policy.Source, policy.Hash)
			}
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
