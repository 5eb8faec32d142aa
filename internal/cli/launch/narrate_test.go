package launch

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestTheNarratorSaysEachCauseOnceAMinute(t *testing.T) {
	n, now := newNarrator(nil, clientenv.Attribution{}, &api.Status{}), time.Now()
	var out strings.Builder
	request := func(id int, hold time.Duration, decision string) {
		e := report.Event{IntentID: fmt.Sprint("i", id), Time: now, Resource: "core", Method: "GET", Path: "/a\x1b[2J"}
		e.Verdict = &report.Verdict{Reason: event.RiskTooHigh, Rule: "p/fair", ExpectedTurn: now.Add(hold)}
		n.add(e)
		n.tell(&out, now)
		now = now.Add(hold)
		e.Verdict = &report.Verdict{Decision: decision, Reason: event.RiskTooHigh, WaitSeconds: hold.Seconds()}
		n.add(e)
		n.tell(&out, now)
		if decision != event.Deny {
			n.add(report.Event{Resource: "core", Usage: &report.Usage{Cost: 1}})
		}
	}
	request(0, 100*time.Millisecond, event.Modified)
	if out.Len() > 0 {
		t.Errorf("a hold too short to notice gave %q", &out)
	}
	for i := range 20 {
		request(i, 5*time.Second, event.Modified)
	}
	request(98, 0, event.Deny)
	request(99, 0, event.Deny)
	n.add(report.Event{Declared: true, Resource: "search", Usage: &report.Usage{Cost: 9}})

	const holding = `ratelord: holding GET /a\x1b[2J for about 5s: it waits for its turn, as quota is running low`
	want := holding + " (ratelord explain i0)\n" + holding + " (ratelord explain i12)\n" +
		`ratelord: refused GET /a\x1b[2J because the pool was likely to run dry before its reset (ratelord explain i98)` + "\n"
	if out.String() != want {
		t.Errorf("said\n%s", &out)
	}
	if got := n.summary(); got != "23 requests spent 21 core; 21 held, for up to 5.0s; 2 refused (ratelord explain i99)" {
		t.Error(got)
	}
}
