package arbiter

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// patient is the intent of a client that names no wait and can bear any.
func patient(agent string) event.Intent {
	return event.Intent{Agent: agent, MaxWait: 24 * time.Hour, DefaultWait: true}
}

// drained returns a world in which a crawler has had its free run.
func drained(t *testing.T) *world {
	w := newWorld(t, "secondary: {enabled: false}\n"+defaultRules(t), 5000)
	want(t, "the free run, and one turn", w.flood(4600, event.Intent{Agent: "crawler"}), 4501)
	return w
}

func TestPacingHoldsAndSaysWhy(t *testing.T) {
	w := drained(t)
	held := w.submit(patient("crawler"))
	w.pass(30*time.Second, w.answerAll)
	wantVerdict(t, w.verdict(held), event.Modified, event.RiskTooHigh)
	if why := w.verdict(held).Why; !strings.Contains(why, "crawler has reached the part of the pool that is kept back") {
		t.Fatalf("why: %q", why)
	}
	pool := w.account.View(w.now, false)[0]
	want(t, "state", pool.State, api.Pacing)
	want(t, "the agent's pace", pool.Agents[0].Paced, w.verdict(held).Why)
}

func TestAClientThatCanWaitNoLongerIsSentUnlessItHasManyWorkers(t *testing.T) {
	w := drained(t)
	hasty := event.Intent{Agent: "crawler", MaxWait: 5 * time.Second, DefaultWait: true}
	for range 20 {
		in := w.submit(hasty)
		w.pass(6*time.Second, w.answerAll)
		wantVerdict(t, w.verdict(in), event.Modified, event.RiskTooHigh)
	}
	before := w.counters["core"].used
	for range 50 {
		w.submit(hasty)
	}
	if w.pass(6*time.Second, w.answerAll); w.counters["core"].used > before+2 {
		t.Fatalf("%v of 50 were sent", w.counters["core"].used-before)
	}
}

func TestAnEmptyPoolHoldsForFiveMinutesUnlessTheCallerNamesAWait(t *testing.T) {
	w := newWorld(t, noRules, 10)
	w.flood(10, event.Intent{})
	wantVerdict(t, w.call(patient("a")), event.Deny, event.HardLimitReached)
	want(t, "state", w.account.View(w.now, false)[0].State, api.Empty)
	named := w.submit(event.Intent{MaxWait: 62 * time.Minute})
	w.pass(56 * time.Minute)
	late := w.submit(patient("a"))
	w.pass(5*time.Minute, w.answerAll)
	wantVerdict(t, w.verdict(named), event.Modified, event.DeferUntilReset)
	wantVerdict(t, w.verdict(late), event.Modified, event.DeferUntilReset)
}

func TestARunawayIsRememberedAcrossARestartUntilItRests(t *testing.T) {
	w := drained(t)
	crawler := event.Intent{Agent: "crawler"}
	w.steady(3610, time.Second, crawler, crawler, crawler)
	saved, err := w.account.Snapshot(w.now)
	if w.account = New(w.account.opts); err != nil || w.account.Restore(saved) != nil {
		t.Fatal(err)
	}
	if sent := w.flood(100, crawler); sent > 10 {
		t.Fatalf("%d sent at once in its second window", sent)
	}
	w.pass(10 * time.Minute)
	want(t, "sent after a rest", w.flood(100, crawler), 100)
}

func TestSheddingHoldsThoseWhoCanWait(t *testing.T) {
	w := newWorld(t, defaultRules(t), 5000)
	w.steady(4100, 100*time.Millisecond, event.Intent{Agent: "release", Urgency: event.High})
	want(t, "its first turns", w.flood(2, patient("ci-1")), 2)
	held := w.submit(patient("ci-1"))
	want(t, "held", w.verdict(held), nil)
	w.pass(time.Minute, w.answerAll)
	wantVerdict(t, w.verdict(held), event.Modified, event.RiskTooHigh)
}

func TestAnImpatientWriterIsSlowedBeforeALimitAndNeverRefused(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	for i := range 200 {
		in := w.submit(event.Intent{Method: "POST", Write: true, Creates: true, MaxWait: 5 * time.Second, DefaultWait: true})
		for w.verdict(in) == nil {
			w.pass(100 * time.Millisecond)
		}
		if w.answerAll(); !w.verdict(in).Sends() {
			t.Fatalf("comment %d: %+v", i, w.verdict(in))
		}
		w.pass(100 * time.Millisecond)
	}
}

func TestARenewalOutlastsABackOffAndAStopLiftsForThoseWhoOnlyReserve(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	w.call(event.Intent{})
	core := map[string]float64{"core": 1}
	declared, _ := w.declare("a", 10, core)
	for range 5 {
		w.answerWith(event.Intent{}, event.Usage{Outcome: event.Failed}, nil)
	}
	renewal := &event.Intent{ID: "renewal", Agent: "a", Urgency: event.Normal, Declared: true, Reservation: declared.ID, Draws: core, Lifetime: time.Minute}
	w.account.Submit(w.now, renewal)
	wantVerdict(t, w.verdict(renewal), event.Approve, "")
	_, v := w.declare("b", 10, core)
	wantVerdict(t, v, event.Deny, event.ProviderUnavailable)
	w.pass(v.RetryAt.Sub(w.now))
	_, v = w.declare("b", 10, core)
	wantVerdict(t, v, event.Approve, "")
}

func TestAnAnswerDoesNotRetryAgentsHeldElsewhere(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	w.flood(30, event.Intent{Resource: "search"})
	w.call(event.Intent{})
	tries := 0
	for i := range 100 {
		w.submit(event.Intent{Agent: fmt.Sprint("x", i), Resource: "search", MaxWait: time.Hour, Estimate: func() []event.Draw {
			tries++
			return []event.Draw{{Pool: "search", Units: 1}}
		}})
	}
	w.flood(50, event.Intent{})
	want(t, "tries", tries, 0)
	if w.pass(62*time.Second, w.answerAll); tries < 100 {
		t.Fatalf("%d tries after the reset", tries)
	}
}

func TestOutsideUseThatWillEmptyThePoolDoesNotStarveAJob(t *testing.T) {
	w := newWorld(t, "secondary: {enabled: false}\n"+defaultRules(t), 5000)
	for range 60 {
		w.charge("core", 15)
		w.call(event.Intent{Agent: "poller"})
		w.pass(5 * time.Second)
	}
	want(t, "a job beside 3 a second past the proxy", w.flood(1000, event.Intent{Agent: "job"}), 1000)
}
