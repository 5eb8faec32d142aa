package report

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

var outcomeWords = map[event.Outcome]string{
	event.Failed:    "the provider could not be reached",
	event.Lost:      "sent, but the connection broke before an answer",
	event.Abandoned: "sent, but the client left before the answer",
	event.Unsent:    "never sent",
	event.Reported:  "settled by its agent",
	event.Expired:   "its time ran out, and what was left went back to the pool",
	event.Inferred:  "seen only in the limit headers",
}

// A sheet is lines of text under labels.
type sheet struct{ strings.Builder }

// row writes the values that are not empty, a line each.
func (s *sheet) row(label string, values ...string) {
	for _, value := range values {
		if value != "" {
			fmt.Fprintf(s, "  %-13s %s\n", label, text.Printable(value))
			label = ""
		}
	}
}

func (s *sheet) section(title string) { fmt.Fprintf(s, "\n%s\n", text.Printable(title)) }

// WriteText writes the explanation for a terminal.
func (e *Explanation) WriteText(out io.Writer) error {
	var s sheet
	v := cmp.Or(e.Verdict, new(Verdict))
	fmt.Fprintf(&s, "Intent %s %s.\n", text.Printable(e.IntentID), text.Printable(e.headline(v)))
	e.writeRequest(&s)
	e.writeTries(&s)

	s.section("Verdict")
	if v.Reason != "" && v.Decision == "" {
		s.row("Waits for", event.WaitsFor(v.Reason)+" ("+v.Reason+")")
	} else if v.Reason != "" {
		s.row("Why", event.Because(v.Reason)+" ("+v.Reason+")")
	} else if v.Decision == event.Approve {
		s.row("Why", "nothing stood in its way")
	}
	held := cmp.Or(cmp.Or(e.Hold, new(Event)).Verdict, new(Verdict))
	s.row("Class", cmp.Or(v.Class, held.Class))
	s.row("Why paced", cmp.Or(v.Why, held.Why))
	s.row("Decided by", v.Rule)
	if s.row("Rules matched", v.Matched...); len(v.Matched) == 0 {
		s.row("Rules matched", "none")
	}
	for _, would := range v.Shadowed {
		s.row("In shadow", would+", which was not enforced")
	}
	if v.Decision != "" && slices.ContainsFunc(v.Pools, func(p Pool) bool { return p.Limit > 0 }) {
		s.row("Risk", percentage(v.RiskScore)+" with this intent, "+percentage(v.RiskWithout)+" without it")
	}
	if !v.RetryAt.IsZero() {
		s.row("Try again at", moment(v.RetryAt))
	} else if v.Retry == retryNames[event.RetryNever] {
		s.row("Try again", "no: the answer would be the same")
	}
	s.row("Would help", cmp.Or(v.Remedy, held.Remedy))
	s.row("Advice", cmp.Or(v.Advice, held.Advice))

	for _, p := range v.Pools {
		e.writePool(&s, p)
	}
	e.writeEnd(&s)
	_, err := io.WriteString(out, s.String())
	return err
}

func (e *Explanation) headline(v *Verdict) string {
	var verdict string
	switch {
	case e.State == StateHeld && v.ExpectedTurn.IsZero():
		return "is being held, unless the daemon has stopped since"
	case e.State == StateHeld:
		return "is being held, unless the daemon has stopped since; its turn is expected at " + clock(v.ExpectedTurn)
	case v.Decision == "":
		return "has no decision left in the ledger"
	case v.Decision == event.Deny && v.WaitSeconds > 0:
		verdict = "denied after a wait of " + duration(v.WaitSeconds)
	case v.Decision == event.Deny:
		verdict = "denied"
	case v.Stale:
		verdict = "answered with a recent copy"
	case v.WaitSeconds > 0:
		verdict = "approved with a wait of " + duration(v.WaitSeconds)
	default:
		verdict = "approved at once"
	}
	if v.Switch != "" {
		verdict += ", as the identity " + v.Switch
	}
	if v.Shadow && v.Decision != event.Approve {
		return "went through in shadow mode, but would have been " + verdict
	}
	return "was " + verdict
}

func (e *Explanation) writeRequest(s *sheet) {
	s.section(cmp.Or(strings.TrimSpace(e.Method+" "+e.Path), "Declared work"))
	asked := e.Time
	if e.Hold != nil {
		asked = e.Hold.Time
	}
	s.row("Time", moment(asked))
	s.row("Agent", e.Agent)
	s.row("Workload", e.Workload)
	s.row("Scope", e.Scope)
	s.row("Identity", e.Identity)
	s.row("In place of", e.SwitchedFrom)
	if e.Declared {
		s.row("Renews", e.Reservation)
	} else {
		s.row("Draws on", e.Reservation)
	}
	r := e.Request
	if r == nil {
		return
	}
	s.row("Urgency", r.Urgency)
	if len(r.Draws) > 0 {
		s.row("Expected cost", amounts(r.Draws, r.ExpectedCost))
	} else {
		s.row("Expected cost", units(r.ExpectedCost)+" "+e.Resource)
	}
	if r.CostAdjustment != 0 {
		s.row("Cut down by",
			units(-r.CostAdjustment)+", from the "+units(r.ExpectedCost-r.CostAdjustment)+" that it first asked for")
	}
	switch {
	case e.Declared:
		s.row("Reserved for", duration(r.LifetimeSeconds))
	case r.DefaultWait && r.MaxWaitSeconds >= (24*time.Hour).Seconds():
		s.row("Would wait", "it named no wait, and its client can bear any")
	case r.DefaultWait:
		s.row("Would wait", "it named no wait, and its client can bear "+duration(r.MaxWaitSeconds))
	default:
		s.row("Would wait", "up to "+duration(r.MaxWaitSeconds))
	}
}

func (e *Explanation) writeTries(s *sheet) {
	if len(e.Tries) == 0 {
		return
	}
	s.section("Refused by the provider")
	for i, try := range e.Tries {
		u := cmp.Or(try.Refused.Usage, new(Usage))
		line := fmt.Sprintf("sent at %s, and answered %d (%s)", clock(try.Decided.Time), u.Status, u.Refusal)
		if u.RetryAfterSeconds > 0 {
			line += ", with a wait of " + duration(u.RetryAfterSeconds)
		}
		s.row(fmt.Sprint("Try ", i+1), line)
	}
	if e.State == StateDenied {
		s.row("Then", "no further try could be made, so the client got that answer")
	}
}

func amounts(byResource map[string]float64, factor float64) string {
	var list []string
	for _, resource := range slices.Sorted(maps.Keys(byResource)) {
		list = append(list, units(factor*byResource[resource])+" "+resource)
	}
	return strings.Join(list, ", ")
}

func (e *Explanation) writePool(s *sheet, p Pool) {
	s.section(fmt.Sprintf("Pool %s of %s, at that moment", p.Resource, e.Owner))
	if p.Limit == 0 {
		s.row("Left", "unknown: no answer had stated a limit")
		return
	}
	s.row("Left", fmt.Sprintf("%s of %s, of which %s in flight or reserved", units(p.Remaining), units(p.Limit),
		units(p.Committed)))
	label := "Reset"
	if p.Refills {
		label = "Full again"
	}
	if reset := time.Unix(p.Reset, 0); p.Reset != 0 {
		s.row(label, fmt.Sprintf("%s, in %s", clock(reset),
			duration(max(0, reset.Sub(e.Time).Round(time.Second).Seconds()))))
	}
	f := p.Forecast
	s.row("Demand", units(60*f.BurnRate)+" a minute")
	if p.Refills {
		return // a bucket has no reset to last until
	}
	lasts := func(seconds *float64, chance string) string {
		if seconds == nil {
			return "without end, " + chance
		}
		return duration(*seconds) + " or more, " + chance
	}
	s.row("Would last", lasts(f.P50, "at even odds (P50)"), lasts(f.P90, "9 times in 10 (P90)"),
		lasts(f.P99, "99 times in 100 (P99)"))
	s.row("Risk", percentage(f.PExhaustion)+" that it runs dry before the reset")
}

func (e *Explanation) writeEnd(s *sheet) {
	if e.State == StateHeld || e.State == StateDenied {
		return
	}
	s.section("What came of it")
	var renewals []string
	for _, renewal := range e.Renewals {
		v := cmp.Or(renewal.Verdict, new(Verdict))
		renewals = append(renewals, strings.TrimSpace(clock(renewal.Time)+" "+v.Decision+" "+v.Reason))
	}
	s.row("Renewals", renewals...)
	if e.Drawn > 0 {
		s.row("Requests", fmt.Sprint(e.Drawn, " through the proxy"))
	}
	if e.End == nil || e.End.Usage == nil {
		s.row("Outcome", "none is recorded yet")
		s.row("Cost so far", amounts(e.Spent, 1))
		return
	}
	u := e.End.Usage
	for outcome, words := range outcomeWords {
		if u.Outcome == outcomeNames[outcome] {
			s.row("Outcome", words)
		}
	}
	if u.Status != 0 {
		s.row("Answer", fmt.Sprintf("%d after %s", u.Status, duration(u.ElapsedSeconds)))
	}
	s.row("Refused for", u.Refusal)
	s.row("Error", u.Error)
	s.row("Cache", u.Cache)
	s.row("Cost", amounts(e.Spent, 1))
	if u.Model != nil {
		s.row("Price", u.Model.Sentence())
	}
	if len(e.Estimated) > 0 {
		s.row("Estimated", strings.Join(e.Estimated, ", ")+": the answer did not state the cost")
	}
	if u.Saved > 0 {
		s.row("Saved", units(u.Saved))
	}
}
