package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/ratelord/ratelord/internal/cli/statusview"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
)

type statusCommand struct {
	*app
	asJSON, watch, fleet bool
}

func newStatus(a *app) *cobra.Command {
	c := statusCommand{app: a}
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show what is wrong, who is held, the budgets, and each pool",
		Long: `Show what is wrong, who is held or paused, the back-offs and budgets, and each pool.

"Dry in" is when the pool would probably run out if nothing were held or refused.
"Risk" is the chance that it would run out before the reset. A pool that refills
all the time has its rate in place of a reset.`,
		Example: "  ratelord status\n  ratelord status --watch\n  ratelord status --json | jq '.pools[].remaining'",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return c.run(cmd.Context(), cmd.OutOrStdout()) },
	}
	cmd.Flags().BoolVar(&c.asJSON, "json", false, "print JSON; with --watch, one line a second")
	cmd.Flags().BoolVarP(&c.watch, "watch", "w", false, "redraw every second until interrupted")
	cmd.Flags().BoolVar(&c.fleet, "fleet", false, "show all the nodes that share this one's Redis")
	addLine(a, cmd)
	return cmd
}

func (c *statusCommand) run(ctx context.Context, out io.Writer) error {
	if c.watch {
		ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
		defer stop()
		return c.follow(ctx, out)
	}
	status, err := c.fetch(ctx)
	switch {
	case err != nil:
		return err
	case c.asJSON:
		return printJSON(out, status)
	}
	governsModels := slices.ContainsFunc(slices.Collect(maps.Values(status.Providers)), provider.ServesModels)
	if err := screenOf(out).Table(out, status, c.program()); err != nil || !governsModels {
		return err
	}
	if status.Caller != nil && status.Caller.Role == api.RoleAgent {
		return nil // it may not read what others spent
	}
	var bill report.Bill
	route := fmt.Sprint("/report?unit=usd&by=agent&since=24h&fleet=", c.fleet)
	if err := c.daemon().Call(ctx, http.MethodGet, route, nil, &bill); err != nil {
		return fmt.Errorf("asking what model calls cost: %w", err)
	}
	return statusview.Costs(out, &bill)
}

// screenOf is as wide as a terminal, and otherwise 80 columns.
func screenOf(out io.Writer) statusview.Screen {
	screen := statusview.Screen{Width: 80}
	if file, ok := out.(*os.File); ok {
		if width, _, err := term.GetSize(int(file.Fd())); err == nil && width > 0 {
			screen.Width = width
		}
	}
	return screen
}

var errNoFleet = errors.New("this daemon is not in a fleet: start it with --redis, or leave out --fleet")

func (c *statusCommand) fetch(ctx context.Context) (*api.Status, error) {
	const patience = 5 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	status := new(api.Status)
	err := c.daemon().Call(ctx, http.MethodGet, fmt.Sprint("/status?fleet=", c.fleet), nil, status)
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return nil, fmt.Errorf("the daemon on %s did not answer within %v", c.daemon(), patience)
	case err != nil:
		return nil, err
	case c.fleet && status.Fleet == nil:
		return nil, errNoFleet
	}
	return status, nil
}

// follow outlasts the daemon, so that a restart can be watched.
func (c *statusCommand) follow(ctx context.Context, out io.Writer) error {
	show, done := c.display(out)
	defer done()
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	var last *api.Status
	for ctx.Err() == nil {
		status, trouble := c.fetch(ctx)
		if ctx.Err() != nil {
			break
		} else if errors.Is(trouble, errNoFleet) {
			return trouble
		} else if trouble == nil {
			last = status
		}
		if err := show(last, trouble); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
		case <-tick.C:
		}
	}
	return nil
}

// display redraws a terminal in place. Anything else gets one frame after another.
func (c *statusCommand) display(out io.Writer) (show func(*api.Status, error) error, done func()) {
	if c.asJSON {
		return func(s *api.Status, trouble error) error {
			if trouble != nil {
				return json.NewEncoder(out).Encode(map[string]string{"status": "unreachable",
					"message": trouble.Error()})
			}
			return json.NewEncoder(out).Encode(s)
		}, func() {}
	}
	screen := statusview.Screen{Width: 80, Height: 200}
	file, _ := out.(*os.File)
	if file == nil || !term.IsTerminal(int(file.Fd())) || os.Getenv("TERM") == "dumb" {
		return func(s *api.Status, trouble error) error {
			_, err := fmt.Fprintln(out, strings.Join(screen.Lines(s, trouble), "\n"))
			return err
		}, func() {}
	}
	const (
		enter, leave          = "\x1b[?1049h\x1b[?25l", "\x1b[?25h\x1b[?1049l" // a screen of its own, with no cursor
		home, wipeLine, below = "\x1b[H", "\x1b[2K", "\x1b[J"
	)
	screen.Color = os.Getenv("NO_COLOR") == ""
	fmt.Fprint(out, enter)
	return func(s *api.Status, trouble error) error {
		if width, height, err := term.GetSize(int(file.Fd())); err == nil && width > 1 && height > 0 {
			screen.Width, screen.Height = width-1, height // some terminals wrap on writing the last column
		}
		_, err := fmt.Fprint(out, home, wipeLine, strings.Join(screen.Lines(s, trouble), "\r\n"+wipeLine), below)
		return err
	}, func() { fmt.Fprint(out, leave) }
}
