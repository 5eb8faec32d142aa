package report

import (
	"fmt"
	"strings"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// Text is the event as one line for a terminal.
func (e *Event) Text() string {
	var details []string
	add := func(when bool, format string, args ...any) {
		if when {
			details = append(details, fmt.Sprintf(format, args...))
		}
	}
	if e.Actor != "" {
		return e.line(e.Message + " (by " + e.Actor + ")")
	}
	if e.Type == event.OperatorAction.String() || e.Type == event.AccessDenied.String() { // its message says it all
		return e.line(e.Message)
	}
	add(e.IntentID != "", "%s", e.IntentID)
	add(e.Agent != noAgent || e.IntentID != "", "%s", e.Agent)
	switch {
	case e.Path != "":
		add(true, "%s %s", e.Method, e.Path)
		add(pools.Describe(e.Resource).Model != "", "%s", e.Resource)
	case e.Declared:
		add(true, "declared %s", e.Workload)
	default:
		add(e.Identity != noIdentity, "%s", e.Identity)
		add(e.Owner != "", "%s", strings.TrimSpace(e.Owner+" "+e.Resource))
	}
	if v := e.Verdict; v != nil {
		add(v.Shadow, "shadow")
		add(v.Decision != "", "%s", v.Decision)
		add(v.Decision == "", "held")
		add(v.Reason != "", "reason=%s", v.Reason)
		add(v.Rule != "", "rule=%s", v.Rule)
		add(v.WaitSeconds > 0, "wait=%s", duration(v.WaitSeconds))
		add(!v.ExpectedTurn.IsZero(), "turn=%s", clock(v.ExpectedTurn))
		add(len(v.Shadowed) > 0, "shadowed=%q", strings.Join(v.Shadowed, ", "))
		add(v.Switch != "", "switch=%s", v.Switch)
	}
	if r := e.Request; r != nil {
		add(r.CostAdjustment != 0, "cost_adjustment=%s", units(r.CostAdjustment))
	}
	if u := e.Usage; u != nil {
		add(u.Status != 0, "status=%d", u.Status)
		add(u.Status == 0, "%s", u.Outcome)
		add(true, "cost=%s", units(u.Cost))
		if u.Model != nil {
			add(u.Model.Subscription == 0, "usd=%s", u.Model.USD.Decimal())
			add(u.Model.Subscription > 0, "subscription_usd=%s", u.Model.Subscription.Decimal())
		}
		add(u.Estimated, "estimated")
		add(u.Saved > 0, "saved=%s", units(u.Saved))
		add(u.Cache != "", "cache=%s", u.Cache)
		add(u.Refusal != "", "refusal=%s", u.Refusal)
		add(u.Error != "", "error=%s", u.Error)
	}
	for _, l := range e.Limits {
		add(true, "%s=%s/%s", l.Resource, units(l.Remaining), units(l.Limit))
	}
	if p := e.Pool; p != nil {
		add(true, "left=%s/%s risk=%s", units(p.Remaining), units(p.Limit), percentage(p.Forecast.PExhaustion))
	}
	add(e.From != "" || e.To != "", "%s", strings.TrimSpace(fmt.Sprintf("%.12s -> %.12s", e.From, e.To)))
	add(e.Amount != 0, "amount=%s", units(e.Amount))
	add(e.Message != "", "%s", e.Message)
	return e.line(details...)
}

func (e *Event) line(details ...string) string {
	for i, detail := range details {
		details[i] = text.Printable(detail)
	}
	return fmt.Sprintf("%6d %s %-17s %s", e.Seq, e.Time.Local().Format("2006-01-02 15:04:05.000"), e.Type,
		strings.Join(details, " "))
}
