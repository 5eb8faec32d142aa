package cli

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newEnv(a *app) *cobra.Command {
	var (
		attribution   clientenv.Attribution
		asJSON, unset bool
		noRelay       bool
		format        = "sh"
		formats       = strings.Join(clientenv.Formats, ", ")
	)
	if runtime.GOOS == "windows" {
		format = "powershell"
	}
	cmd := &cobra.Command{
		Use:   "env",
		Short: "Print the variables that send clients through the running proxy",
		Example: `  eval "$(ratelord env --agent triage)"
  ratelord env --format fish | source
  ratelord env --format powershell | Invoke-Expression
  ratelord env --format dotenv > .env
  ratelord env --format github --agent release >> "$GITHUB_ENV"
  eval "$(ratelord env --unset)"`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !slices.Contains(clientenv.Formats, format) {
				return usagef("--format %q is not one of %s", format, formats)
			}
			vars, err := clientenv.Undo(os.Getenv), error(nil)
			if !unset {
				if vars, err = environment(cmd, a.daemon(), attribution, noRelay); err != nil {
					return err
				}
			}
			if asJSON {
				values := map[string]*string{}
				for _, v := range vars {
					if values[v.Name] = nil; v.Value != "" {
						values[v.Name] = &v.Value
					}
				}
				return printJSON(cmd.OutOrStdout(), values)
			}
			script, err := clientenv.Format(format, vars)
			if err == nil {
				_, err = fmt.Fprint(cmd.OutOrStdout(), script)
			}
			return err
		},
	}
	attributionFlags(cmd, &attribution, "each client's User-Agent")
	cmd.Flags().StringVar(&format, "format", format, "`syntax` to print: "+formats)
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().BoolVar(&unset, "unset", false, "print what undoes an earlier env; needs no daemon")
	cmd.Flags().BoolVar(&noRelay, "no-relay", false,
		"give a proxy that speaks TLS as https://, and start no relay to it")
	cmd.MarkFlagsMutuallyExclusive("format", "json")
	_ = cmd.RegisterFlagCompletionFunc("format",
		cobra.FixedCompletions(clientenv.Formats, cobra.ShellCompDirectiveNoFileComp))
	return cmd
}

func environment(cmd *cobra.Command, daemon *adminclient.Client, attribution clientenv.Attribution,
	noRelay bool) ([]clientenv.Var, error) {
	if err := completeAttribution(&attribution); err != nil {
		return nil, err
	}
	status, err := launch.Status(cmd.Context(), daemon)
	if err == nil && status.Stopping && daemon.Server == nil {
		return nil, errors.New("the daemon is stopping; `ratelord run -- true` waits for that and starts another")
	} else if errors.Is(err, adminclient.ErrNoDaemon) {
		return nil, fmt.Errorf("%w; `ratelord run -- true` starts one in the background", err)
	} else if err != nil {
		return nil, err
	}
	way := launch.Way{Daemon: daemon, Status: status, Notes: cmd.ErrOrStderr()}
	if !noRelay {
		way.Relay = launch.BackgroundRelay
	}
	if err := way.NameAgent(&attribution, ""); err != nil {
		return nil, err
	}
	options, err := way.Clients(cmd.Context(), attribution)
	if err != nil {
		return nil, err
	}
	return clientenv.Prepare(options)
}

func attributionFlags(cmd *cobra.Command, a *clientenv.Attribution, defaultAgent string) {
	cmd.Flags().StringVar(&a.Agent, "agent", "",
		"`name` under which the requests are counted (default: "+defaultAgent+")")
	cmd.Flags().StringVar(&a.Workload, "workload", "", "`name` of the task (default: each request's route)")
	cmd.Flags().StringVar(&a.Urgency, "urgency", "", "`level`: high, normal or background (default: the agent's)")
	cmd.Flags().BoolVar(&a.OwnPort, "own-port", false,
		"name the agent by a port of its own, for programs that drop a proxy URL with a login")
	cmd.Flags().Func("max-wait", "hold a request for up to this `time`, such as 62m, before refusing it "+
		"(default: by client and cause)", func(value string) error {
		wait, err := time.ParseDuration(value)
		if err != nil || wait < 0 || wait > clientenv.LongestWait {
			return errors.New("give a time with its unit, from 0s to 24h, such as 90s or 62m")
		}
		a.MaxWait = &wait
		return nil
	})
}

// completeAttribution checks the flags, and adds the password, which has none: a command line is public.
func completeAttribution(a *clientenv.Attribution) error {
	for _, name := range []string{a.Agent, a.Workload} {
		if strings.ContainsAny(name, clientenv.Separators) || text.Printable(name) != name {
			return usagef("%.60q cannot go in a proxy URL: choose a name without ~, : or control characters", name)
		}
		if len(name) > clientenv.MaxName {
			return usagef("%.20q… is longer than %d bytes: choose a shorter name", name, clientenv.MaxName)
		}
	}
	if a.Urgency != "" {
		urgency, err := event.ParseUrgency(a.Urgency)
		if err != nil {
			return usageError{err}
		}
		a.Urgency = urgency.String()
	}
	a.Password = proxyPassword()
	return nil
}
