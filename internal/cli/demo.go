package cli

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/ratelord/ratelord/internal/cli/demo"
)

type demoCommand struct {
	*app
	window       time.Duration
	asJSON, keep bool
}

func newDemo(a *app) *cobra.Command {
	c := demoCommand{app: a}
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "See what ratelord does, with no token and no network",
		Long: `Play a runaway crawler and a release job against a stand-in for GitHub, without
and then with ratelord, and compare. Then stop a coding agent at its budget.
The daemon is the real one, with the default policy, on free ports and in a temporary directory: your own daemon and
data are not touched.`,
		Example: "  ratelord demo\n  ratelord demo --keep\n  ratelord demo --json | jq .with.release",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if c.window < 5*time.Second || c.window > time.Minute || c.window%time.Second != 0 {
				return usagef("--window is %v; give whole seconds from 5s to 60s", c.window)
			}
			return c.run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr())
		},
	}
	cmd.Flags().DurationVar(&c.window, "window", 15*time.Second,
		"how long the quota lasts, and so each of the two rounds")
	cmd.Flags().BoolVar(&c.keep, "keep", false, "keep the jobs and the dashboard going afterwards, until Ctrl-C")
	cmd.Flags().BoolVar(&c.asJSON, "json", false, "print the result as JSON, and the progress on standard error")
	return cmd
}

func (c *demoCommand) run(ctx context.Context, out, progress io.Writer) error {
	// A closed terminal or pipe must not leave the directory behind either.
	signal.Ignore(syscall.SIGPIPE)
	ctx, restore := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer restore()
	if !c.asJSON {
		progress = out
	}
	narrator := &demo.Narrator{Out: progress}
	if file, ok := progress.(*os.File); ok && os.Getenv("TERM") != "dumb" {
		width, _, err := term.GetSize(int(file.Fd()))
		narrator.Redraw = err == nil && width >= 80
	}

	d, err := demo.Start(version, c.defaultPolicies, c.window)
	if err != nil {
		return fmt.Errorf("starting the demo: %w", err)
	}
	defer d.Close()
	result, err := d.Play(ctx, narrator)
	switch {
	case ctx.Err() != nil:
		return exitCode(130)
	case err != nil:
		return err
	case c.asJSON:
		err = printJSON(out, result)
	default:
		_, err = fmt.Fprintf(out, "\n%s\nNext, with your own token: ratelord run --agent me -- gh api user\n",
			result.Table())
	}
	if err != nil {
		return err
	}
	if !c.keep {
		fmt.Fprintln(progress, "The dashboard has closed. To explore it: ratelord demo --keep")
		return nil
	}
	if err := d.Repeat(ctx, narrator); ctx.Err() == nil {
		return err
	}
	return nil
}
