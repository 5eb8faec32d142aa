package cli

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	overrideHelp = "\nAGENT is a name or, in quotes, a glob. It holds on every node of a fleet, and " +
		"across restarts, until\n" +
		"`ratelord resume AGENT` or the end of --for. `ratelord status` lists what is in force."
	forUsage = "end by itself after this `time`, such as 30m, 1h or 2d"
)

func newPause(a *app) *cobra.Command {
	var req api.PauseRequest
	cmd := &cobra.Command{
		Use:   "pause AGENT...",
		Short: "Refuse an agent's requests",
		Long: "Refuse an agent's requests, whatever their urgency, and those that are being held too." +
			overrideHelp,
		Example: "  ratelord pause crawler --for 1h\n  ratelord pause 'ci-*'",
	}
	cmd.Flags().StringVar(&req.For, "for", "", forUsage)
	return a.overrideCommand(cmd, &req, &req.Agent, api.Override.String)
}

func newLimit(a *app) *cobra.Command {
	var req api.LimitRequest
	cmd := &cobra.Command{
		Use:   "limit AGENT (--cap UNITS | --usd DOLLARS)",
		Short: "Cap what an agent may spend, in each window or in dollars",
		Long: "Cap what an agent may spend of a pool in each window. What it has already spent in this window " +
			"counts,\nunless --pool is a pattern. " +
			"--usd caps what its model calls cost from now on; set again, it keeps that count." + overrideHelp,
		Example: "  ratelord limit crawler --cap 10% --for 8h\n  ratelord limit 'ci-*' --cap 10 --pool search\n" +
			"  ratelord limit coder --usd 5 --for 24h",
	}
	cmd.Flags().StringVar((*string)(&req.Cap), "cap", "",
		"`units`, such as 100, or a percentage of the pool, such as 10%; all who match share it")
	cmd.Flags().StringVar(&req.Pool, "pool", "",
		"the `resource`, such as graphql or '*/output_tokens' (default "+pools.Default+")")
	cmd.Flags().StringVar((*string)(&req.USD), "usd", "",
		"`dollars` in all, such as 5 or 0.50, over every provider and model")
	cmd.Flags().StringVar(&req.For, "for", "", forUsage)
	cmd.MarkFlagsOneRequired("cap", "usd")
	return a.overrideCommand(cmd, &req, &req.Agent, api.Override.String)
}

func newResume(a *app) *cobra.Command {
	var req api.ResumeRequest
	cmd := &cobra.Command{
		Use:   "resume AGENT...",
		Short: "End an agent's pause and limits",
		Long: "End the pause and the limits that were set for AGENT. A glob also ends all that it matches, " +
			"so '*' ends every one.",
		Example: "  ratelord resume crawler\n  ratelord resume '*'",
	}
	return a.overrideCommand(cmd, &req, &req.Agent, api.Override.Ended)
}

// overrideCommand makes cmd post req, with its argument in agent, to the route of its own name.
func (a *app) overrideCommand(cmd *cobra.Command, req any, agent *string,
	describe func(api.Override) string) *cobra.Command {
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 || len(args) > 1 && !strings.HasSuffix(cmd.Use, "...") {
			return fmt.Errorf("name one agent, not %d; put a glob in quotes, as in 'ci-*'", len(args))
		}
		noFile := func(name string) bool {
			_, err := os.Lstat(name)
			return err != nil
		}
		if len(args) > 1 && !slices.ContainsFunc(args, noFile) {
			return errors.New("these are the names of files here; put a glob in quotes, as in 'ci-*'")
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var changed api.Changed
		for i := 0; i < len(args) && err == nil; i++ {
			*agent = args[i]
			var one api.Changed
			err = a.daemon().Call(cmd.Context(), http.MethodPost, "/"+cmd.Name(), req, &one)
			changed.Overrides = append(changed.Overrides, one.Overrides...)
			changed.Warnings = append(changed.Warnings, one.Warnings...)
		}
		if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Code == http.StatusBadRequest {
			return usageError{err}
		} else if ok && refusal.Code == http.StatusNotFound {
			return errors.New("the daemon that is running is older than this command; `ratelord " +
				"stop` it and start it again")
		} else if err != nil {
			return err
		}
		defer printWarnings(cmd, changed.Warnings)
		if *asJSON {
			return printJSON(cmd.OutOrStdout(), changed)
		}
		for _, o := range changed.Overrides {
			fmt.Fprintln(cmd.OutOrStdout(), text.Printable(describe(o))+".")
		}
		return nil
	}
	return cmd
}

func printWarnings(cmd *cobra.Command, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning:", text.Printable(warning))
	}
}
