package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/url"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/cli/launch"
	"github.com/ratelord/ratelord/internal/cli/statusview"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

type eventsCommand struct {
	*app
	filter url.Values
	asJSON bool
	// holdsOnly keeps, of the requests that were submitted, those that began to wait.
	holdsOnly bool
	after     uint64 // the last event dealt with
	tail      int    // 0 once the last events have been shown, or if all are wanted
}

func newEvents(a *app) *cobra.Command {
	c := &eventsCommand{app: a}
	var types, agent, run, since, until string
	var held, follow, all bool
	cmd := &cobra.Command{
		Use:   "events",
		Short: "Print the ledger's events",
		Long: `Print events, oldest first: the last 100, or all that --after, --since or --all select.
Forecasts are left out, unless --type, --all or --json asks for them.
It works whether or not the daemon is running.`,
		Example: "  ratelord events --follow\n  ratelord events --held --agent triage\n" +
			"  ratelord events --type risk_alert,drift_detected --since 7d --json",
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			switch {
			case types != "" || c.asJSON:
			case held && follow:
				types = event.IntentSubmitted.String() + "," + event.IntentDecided.String()
				c.holdsOnly = true
			case !held && !all:
				forecast := func(name string) bool { return name == event.ForecastComputed.String() }
				types = strings.Join(slices.DeleteFunc(event.TypeNames(), forecast), ",")
			}
			c.filter = queryOf("type", types, "agent", agent, "run", run, "since", since, "until", until, "held",
				strconv.FormatBool(held))
			given := cmd.Flags().Changed
			if c.tail < 1 || c.tail > report.MaxEvents {
				return usagef("--tail must be from 1 to %d; --all prints every event", report.MaxEvents)
			} else if !given("tail") && (all || given("after") || given("since")) {
				c.tail = 0
			}
			if follow {
				ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt)
				defer stop()
				return c.follow(ctx, cmd.OutOrStdout())
			}
			tail := c.tail
			printed, err := c.catchUp(cmd.Context(), cmd.OutOrStdout())
			if err == nil && held && !c.asJSON && until == "" {
				printed += c.printHeldNow(cmd.Context(), cmd.OutOrStdout(), agent)
			}
			if err == nil && printed == 0 {
				fmt.Fprintln(cmd.ErrOrStderr(), "No events.")
			} else if err == nil && printed >= tail && tail > 0 && !given("tail") {
				fmt.Fprintf(cmd.ErrOrStderr(), "These are the last %d; --all prints every one.\n", tail)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.BoolVarP(&follow, "follow", "f", false, "keep printing new events, across restarts of the daemon")
	flags.StringVar(&types, "type", "", "only these `types`, such as intent_decided,risk_alert")
	flags.StringVar(&agent, "agent", "", "only this agent's events")
	flags.StringVar(&run, "run", "", "only the events of the run with this `tag`")
	flags.BoolVar(&held, "held", false, "only the requests that were held or refused, and those held now")
	flags.StringVar(&since, "since", "", "start at this `time`, or this long ago")
	flags.StringVar(&until, "until", "", "end at this `time`, or this long ago")
	flags.Uint64Var(&c.after, "after", 0, "start after the event with this `number`")
	flags.IntVarP(&c.tail, "tail", "n", 100, "print the last `N`")
	flags.BoolVar(&all, "all", false, "print every event")
	flags.BoolVar(&c.asJSON, "json", false, "print JSON Lines")
	cmd.MarkFlagsMutuallyExclusive("all", "tail")
	cmd.MarkFlagsMutuallyExclusive("follow", "until")
	return cmd
}

// printHeldNow returns the number of lines. Without a daemon nothing is held.
func (c *eventsCommand) printHeldNow(ctx context.Context, out io.Writer, agent string) int {
	status, err := launch.Status(ctx, c.daemon())
	if err != nil {
		return 0
	}
	lines := statusview.Holds(status, agent)
	if len(lines) > 0 {
		fmt.Fprintln(out, "Held now:\n  "+strings.Join(lines, "\n  "))
	}
	return len(lines)
}

func (c *eventsCommand) follow(ctx context.Context, out io.Writer) error {
	const pollEvery = 250 * time.Millisecond
	for {
		_, err := c.catchUp(ctx, out)
		_, unanswered := errors.AsType[*url.Error](err)
		_, hungUp := errors.AsType[*net.OpError](err)
		// The daemon may be stopping, or yet to start.
		passing := unanswered || hungUp || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, errNoLedger) ||
			errors.Is(err, ledger.ErrInUse)
		if err != nil && !passing && ctx.Err() == nil {
			return err
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pollEvery):
		}
	}
}

// catchUp prints the events up to the ledger's present end, and moves on to there even if none passed the filter.
func (c *eventsCommand) catchUp(ctx context.Context, out io.Writer) (printed int, err error) {
	status, err := askLedger(ctx, c.app, "/status", func(l *ledger.Ledger) (*api.Status, error) {
		return &api.Status{Ledger: api.Ledger{Seq: l.Health().Seq}}, nil
	})
	if err != nil {
		return 0, err
	}
	for {
		query := maps.Clone(c.filter)
		query.Set("after", fmt.Sprint(c.after))
		query.Set("through", fmt.Sprint(status.Ledger.Seq))
		query.Set("limit", fmt.Sprint(report.MaxEvents))
		if c.tail > 0 {
			query.Set("tail", fmt.Sprint(c.tail))
		}
		n, err := c.printPage(ctx, query, out)
		if printed += n; err != nil {
			return printed, err
		}
		if c.tail = 0; n < report.MaxEvents {
			break
		}
	}
	if status.Ledger.Error == "" { // or the last events may be waiting to be written
		c.after = max(c.after, status.Ledger.Seq)
	}
	return printed, nil
}

func (c *eventsCommand) printPage(ctx context.Context, query url.Values, out io.Writer) (printed int, err error) {
	buffered := bufio.NewWriter(out)
	serve := func(w io.Writer, l *ledger.Ledger) error { return report.Events(w, l, query) }
	err = c.readLedger(ctx, "/events?"+query.Encode(), serve, func(body io.Reader) error {
		for lines := json.NewDecoder(body); ; printed++ {
			var line json.RawMessage
			var e report.Event
			if err := lines.Decode(&line); errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			} else if err := json.Unmarshal(line, &e); err != nil {
				return err
			}
			c.after = e.Seq
			if c.holdsOnly && e.Verdict == nil {
				continue
			}
			if !c.asJSON {
				line = []byte(e.Text())
			}
			if _, err := buffered.Write(append(line, '\n')); err != nil {
				return err
			}
		}
	})
	return printed, cmp.Or(buffered.Flush(), err)
}
