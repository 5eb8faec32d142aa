package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newIdentity(a *app) *cobra.Command {
	return group("identity", "Register credentials, to name them, limit them to agents, or switch to them",
		newIdentityAdd(a), newIdentityList(a), newIdentityRemove(a))
}

// identityAdd holds the flags of `identity add`.
type identityAdd struct {
	request            api.IdentityRequest
	tokenFile, keyFile string
	asJSON             bool
}

func newIdentityAdd(a *app) *cobra.Command {
	var add identityAdd
	cmd := &cobra.Command{
		Use:   "add [NAME]",
		Short: "Check a token or a GitHub App with GitHub, and register it",
		Long: `Check a token or a GitHub App with GitHub, and register it with the running daemon.

The token is read from standard input unless a flag says otherwise. It is stored encrypted, with the key beside it
in the data directory; with --token-env only the variable's name is stored. Without NAME the owner's name is used.
Tokens need no registering to be governed.`,
		Example: `  gh auth token | ratelord identity add ci --scope org:acme
  ratelord identity add release --token-env RELEASE_TOKEN --agent 'release-*'
  ratelord identity add bot --type github_app --app-id 12 --installation-id 345 --private-key-file bot.pem`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return add.run(a, cmd, args) },
	}
	flags, req := cmd.Flags(), &add.request
	flags.StringVar(&req.Name, "name", "", "the identity's `name`, if not given as an argument")
	flags.StringVar(&req.Type, "type", "", "github_pat (any token) or github_app; inferred from the other flags")
	flags.StringVar(&req.Scope, "scope", "",
		"a label for what it is meant for: global, org:NAME, user:NAME or repo:OWNER/NAME")
	flags.StringVar(&req.Host, "host", "", "the governed `host` that it is for (default api.github.com)")
	flags.StringArrayVar(&req.Agents, "agent", nil, "let only agents that match this `glob` use it (repeatable)")
	flags.StringVar(&add.tokenFile, "token-file", "", "read the token from this `file`")
	flags.StringVar(&req.TokenEnv, "token-env", "",
		"have the daemon read the token from this `variable` of its own environment")
	flags.StringVar(&req.Token, "token", "", "the `token` itself, which shell history and the process list will show")
	flags.StringVar(&req.AppID, "app-id", "", "the App's `id` or client id")
	flags.StringVar(&req.InstallationID, "installation-id", "", "the `id` of the App's installation")
	flags.StringVar(&add.keyFile, "private-key-file", "", "the App's private key, a PEM `file`; - for standard input")
	flags.BoolVar(&add.asJSON, "json", false, "print JSON")
	cmd.MarkFlagsMutuallyExclusive("token", "token-file", "token-env", "private-key-file")
	cmd.MarkFlagsRequiredTogether("app-id", "installation-id", "private-key-file")
	return cmd
}

func (add *identityAdd) run(a *app, cmd *cobra.Command, args []string) error {
	req := &add.request
	if len(args) == 1 {
		if req.Name != "" && req.Name != args[0] {
			return usagef("give the name once, as an argument or with --name")
		}
		req.Name = args[0]
	}
	// Asked first, so that nobody types a token only to learn that there is no daemon.
	if err := a.daemon().Call(cmd.Context(), http.MethodGet, "/identities", nil, nil); err != nil {
		return err
	}
	if err := add.readSecret(cmd); err != nil {
		return err
	}
	var added api.Identity
	if err := a.daemon().Call(cmd.Context(), http.MethodPost, "/identities", req, &added); err != nil {
		return err
	}
	if add.asJSON {
		return printJSON(cmd.OutOrStdout(), added)
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "Registered %s (%s, %s). It draws on the pools of %s.\n",
		added.Name, added.Type, added.Storage, text.Printable(added.Owner))
	return err
}

func (add *identityAdd) readSecret(cmd *cobra.Command) (err error) {
	req, given := &add.request, cmd.Flags().Changed
	switch {
	case given("private-key-file"):
		req.PrivateKey, err = readPrivateKey(cmd, "--private-key-file", add.keyFile)
		return err
	case strings.Contains(strings.ToLower(req.Type), "app"):
		return usagef("an App needs --app-id, --installation-id and --private-key-file")
	case given("token-env"):
		return nil
	case given("token-file"):
		req.Token, err = readToken(cmd, "--token-file", add.tokenFile)
	case given("token") && req.Token != "-":
		fmt.Fprintln(cmd.ErrOrStderr(),
			"ratelord: warning: --token leaves the token in your shell history and shows it in "+
				"the process list. Prefer standard input, --token-file or --token-env.")
	default:
		req.Token, err = readToken(cmd, "standard input", "-")
	}
	if err == nil && strings.TrimSpace(req.Token) == "" {
		return usagef("the token is empty: pipe it in, as in `gh auth token | ratelord identity add NAME`, or use " +
			"--token-file or --token-env")
	}
	return err
}

func newIdentityList(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the registered identities, whether or not the daemon is running",
		Example: "  ratelord identity list\n  ratelord identity list --json",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var list []api.Identity
			err := a.daemon().Call(cmd.Context(), http.MethodGet, "/identities", nil, &list)
			if errors.Is(err, adminclient.ErrNoDaemon) {
				list, err = identity.Stored(a.dataDir)
			}
			if err != nil {
				return err
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), list)
			}
			return printIdentities(cmd.OutOrStdout(), list)
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func printIdentities(out io.Writer, list []api.Identity) error {
	if len(list) == 0 {
		_, err := fmt.Fprintln(out,
			"No identities are registered. Tokens are governed without that; see `ratelord identity add --help`.")
		return err
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tTYPE\tOWNER\tHOST\tSCOPE\tAGENTS\tSTORAGE")
	for _, id := range list {
		cells := []string{id.Name, id.Type, id.Owner, id.Host, id.Scope, cmp.Or(strings.Join(id.Agents, ","), "any"),
			id.Storage}
		for i, cell := range cells {
			cells[i] = text.Printable(cmp.Or(cell, "-"))
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	for _, id := range list {
		if id.Problem != "" {
			fmt.Fprintf(table, "\n%s: %s\n", text.Printable(id.Name), text.Printable(id.Problem))
		}
	}
	return table.Flush()
}

func newIdentityRemove(a *app) *cobra.Command {
	return &cobra.Command{
		Use:     "remove NAME",
		Aliases: []string{"rm"},
		Short:   "Forget a registered identity; its token is not revoked",
		Example: "  ratelord identity remove ci",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := args[0]
			if strings.Trim(name, ".") == "" {
				return usagef("%q is not an identity's name: see `ratelord identity list`", name)
			}
			if err := a.daemon().Call(cmd.Context(), http.MethodDelete,
				"/identities/"+url.PathEscape(provider.Redact(name)), nil, nil); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(),
				"Removed %s. Its credential still works at GitHub until you revoke it there.\n", name)
			return err
		},
	}
}
