package launch

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	followInterval = 500 * time.Millisecond
	// noticeable is the shortest hold that gets a line of its own.
	noticeable = time.Second
	// quietTime is the least time between two lines about one cause.
	quietTime = time.Minute

	narrated = "intent_submitted,intent_decided,usage_observed"
)

// narrate tells of a run's requests. The function returned ends that with a line on what was spent.
// Anything but a terminal hears only of holds, refused tunnels, quota spent past the proxy, and a capped run's cost.
func narrate(ctx context.Context, n *narrator, out io.Writer) (finish func()) {
	began, after := time.Now(), n.after
	var mode *term.State
	file, ok := out.(*os.File)
	if ok {
		mode, _ = term.GetState(int(file.Fd())) // nil for anything but a terminal
	}
	if mode == nil {
		stop := narrateToLog(ctx, n, out)
		return func() {
			stop()
			if bypass := findBypass(ctx, n.daemon, n.run, after, began); bypass != "" {
				say(out, "%s", bypass)
			}
			if n.limit > 0 {
				n.tellCost(ctx, out)
			}
		}
	}
	stop := n.follow(ctx, func() {
		// A command that has changed the terminal's mode draws on it, and a line would spoil the picture.
		if now, err := term.GetState(int(file.Fd())); err == nil && *now == *mode {
			n.tell(out, time.Now())
		}
	})
	return func() {
		stop()
		if err := n.catchUp(ctx); err != nil {
			say(out, "cannot say what was spent: %v", err)
			return
		}
		for _, message := range n.takeDenials() {
			say(out, "%s", message)
		}
		line := n.summary()
		if bypass := findBypass(ctx, n.daemon, n.run, after, began); bypass != "" {
			line += "; " + bypass
		} else if n.requests == 0 {
			line += "; if one should have, see `ratelord doctor`"
		}
		say(out, "%s", line)
		if n.limit > 0 || n.costs.Calls > 0 {
			n.tellCost(ctx, out)
		}
	}
}

// tellCost first lets the last answers be recorded, since a client may leave the moment that it has read one.
func (n *narrator) tellCost(ctx context.Context, out io.Writer) {
	err := n.catchUp(ctx)
	for end := time.Now().Add(lastLookTimeout); err == nil && n.unsettled > 0 && time.Now().Before(end); {
		err = cmp.Or(sleep(ctx, pollInterval), n.catchUp(ctx))
	}
	switch {
	case err != nil:
		say(out, "cannot say what the run cost: %v", err)
	case n.limit == 0:
		say(out, "the run cost %s", n.costs.Sentence())
	case n.capped:
		say(out, "the run was stopped at its cap of %s, and cost %s", n.limit, n.costs.Sentence())
	default:
		say(out, "under its cap of %s, the run cost %s", n.limit, n.costs.Sentence())
	}
}

// A narrator folds the events of one run.
type narrator struct {
	daemon     *adminclient.Client
	agent, run string
	after      uint64
	// guarded says that the daemon may refuse logins and tunnels.
	guarded bool

	// holding is by intent, and no larger than the daemon's own cap on held requests.
	holding map[string]report.Event
	refusal *report.Event
	// denials are the refused logins and tunnels that are yet to be told. The daemon records few.
	denials []string
	told    map[string]time.Time

	requests, held, refused int
	longestHold, saved      float64
	spent                   map[string]float64
	lastRefused             string

	// limit is the run's cap or 0, and capped says that it has refused a call.
	limit  event.USD
	capped bool
	costs  report.Costs
	// unsettled counts the model calls that were sent, and whose usage is not yet recorded.
	unsettled int
}

func newNarrator(daemon *adminclient.Client, a clientenv.Attribution, status *api.Status) *narrator {
	limit, _ := event.ParseUSD(a.MaxUSD) // 0 without one
	return &narrator{
		limit: limit, daemon: daemon, agent: a.Agent, run: a.Run, after: status.Ledger.Seq, guarded: status.Guarded,
		holding: map[string]report.Event{}, told: map[string]time.Time{}, spent: map[string]float64{},
	}
}

// follow calls tell whenever it has caught up, until stop.
func (n *narrator) follow(ctx context.Context, tell func()) (stop func()) {
	return background(ctx, func(ctx context.Context) {
		for sleep(ctx, followInterval) == nil {
			if n.catchUp(ctx) == nil { // or else the daemon may be restarting
				tell()
			}
		}
	})
}

func (n *narrator) takeDenials() []string {
	denials := n.denials
	n.denials = nil
	return denials
}

func (n *narrator) catchUp(ctx context.Context) error {
	types := narrated
	if n.guarded { // which a daemon that lacks this type never says
		types += "," + event.AccessDenied.String()
	}
	status, err := Status(ctx, n.daemon)
	for err == nil && n.after < status.Ledger.Seq {
		seen := 0
		query := fmt.Sprintf("type=%s&run=%s&after=%d&through=%d&limit=%d",
			types, n.run, n.after, status.Ledger.Seq, report.MaxEvents)
		if status.Caller != nil && status.Caller.Role == api.RoleAgent {
			query += "&agent=" + url.QueryEscape(n.agent)
		}
		err = readEvents(ctx, n.daemon, query, func(e report.Event) {
			n.after, seen = e.Seq, seen+1
			n.add(e)
		})
		if err == nil && seen < report.MaxEvents {
			n.after = status.Ledger.Seq
		}
	}
	return err
}

// readEvents passes on one page of the events that a query matches.
func readEvents(ctx context.Context, daemon *adminclient.Client, query string, each func(report.Event)) error {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	body, err := daemon.Open(ctx, http.MethodGet, "/events?"+query, nil)
	if err != nil {
		return err
	}
	defer body.Close()
	for lines := json.NewDecoder(body); ; {
		var e report.Event
		if err := lines.Decode(&e); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		each(e)
	}
}

func (n *narrator) add(e report.Event) {
	switch {
	case e.Type == event.AccessDenied.String():
		n.denials = append(n.denials, text.Printable(e.Message))
	case e.Declared: // the reservation itself is no request
	case e.Usage != nil:
		n.saved += e.Saved
		if e.Model != nil {
			n.costs.Add(e.Model.Costs)
			n.unsettled--
		}
		if e.Cost > 0 {
			n.spent[e.Resource] += e.Cost
		}
	case e.Verdict == nil:
	case e.Decision == "":
		n.holding[e.IntentID] = e
	default:
		delete(n.holding, e.IntentID)
		n.requests++
		if e.Decision != event.Deny && pools.Describe(e.Resource).Model != "" {
			n.unsettled++
		}
		if e.Shadow {
			return
		}
		if e.WaitSeconds > 0 && e.Decision != event.Approve {
			n.held, n.longestHold = n.held+1, max(n.longestHold, e.WaitSeconds)
		}
		if e.Decision == event.Deny && e.Reason != event.ClientLeft {
			n.refused++
			n.refusal = &e
			n.lastRefused = e.IntentID
			n.capped = n.capped || e.Rule == api.RunCap
		}
	}
}

// tell gives a line to each new cause of waiting. Refusals are among them, since some clients sleep on one in silence.
func (n *narrator) tell(out io.Writer, now time.Time) {
	once := func(cause, line, why string) {
		if now.Sub(n.told[cause]) < quietTime {
			return
		}
		n.told[cause] = now
		say(out, "%s", line)
		if why != "" {
			say(out, "%s", text.Printable(why))
		}
	}
	for _, e := range n.holding {
		if !e.Shadow && (e.ExpectedTurn.Sub(now) >= noticeable || now.Sub(e.Time) >= noticeable) {
			once(e.Resource+e.Reason+e.Rule, holdLine(e, now), e.Why)
		}
	}
	if e := n.refusal; e != nil {
		line := "refused " + text.Printable(e.Method+" "+e.Path) + " because " + event.Because(e.Reason)
		if !e.RetryAt.IsZero() {
			line += "; it may be tried again at " + e.RetryAt.Local().Format(time.TimeOnly)
		}
		once(event.Deny+e.Resource+e.Reason+e.Rule, line+" (ratelord explain "+e.IntentID+")", e.Why)
	}
	n.refusal = nil
	for _, message := range n.takeDenials() {
		say(out, "%s", message)
	}
}

// holdLine says that a request is being held, what for, and where to learn more.
func holdLine(e report.Event, now time.Time) string {
	line := "holding " + text.Printable(e.Method+" "+e.Path)
	if left := e.ExpectedTurn.Sub(now); left >= time.Second {
		line += fmt.Sprint(" for about ", left.Round(time.Second))
	}
	return line + ": it waits for " + event.WaitsFor(e.Reason) + " (ratelord explain " + e.IntentID + ")"
}

func (n *narrator) summary() string {
	if n.requests == 0 {
		return "no request to a governed host came through the proxy"
	}
	requests := fmt.Sprint(n.requests, " requests")
	if n.requests == 1 {
		requests = "1 request"
	}
	parts := []string{requests + " spent " + cmp.Or(amounts(n.spent), "nothing")}
	if n.saved > 0 {
		parts = append(parts, fmt.Sprintf("the cache saved %.0f", n.saved))
	}
	if n.held > 0 {
		parts = append(parts, fmt.Sprintf("%d held, for up to %.1fs", n.held, n.longestHold))
	}
	if n.refused > 0 {
		parts = append(parts, fmt.Sprintf("%d refused (ratelord explain %s)", n.refused, n.lastRefused))
	}
	return strings.Join(parts, "; ")
}
