package arbiter

import (
	"slices"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const atRisk = "risk.p99_exhaustion_before_reset"

func TestADeferralEndsWithItsCondition(t *testing.T) {
	w := newWorld(t, rule("global", "time.seconds_to_reset > 3000 and pool.utilization > 0", "defer"), 100)
	w.call(event.Intent{})
	held := w.submit(event.Intent{MaxWait: 2 * time.Hour})
	w.pass(9 * time.Minute)
	want(t, "verdict while the condition holds", w.verdict(held), nil)
	w.pass(2 * time.Minute)
	wantVerdict(t, w.verdict(held), event.Modified, event.DeferUntilReset)
}

func TestTheForecastDefersACrowdToThePoolsOwnRate(t *testing.T) {
	w := newWorld(t, rule("global", atRisk, "defer"), 3600)
	for range 120 {
		for range 10 {
			w.call(event.Intent{MaxWait: time.Hour, DefaultWait: true})
		}
		w.pass(time.Second, w.answerAll)
	}
	if used := w.counters["core"].used; used < 110 || used > 130 {
		t.Fatalf("%v were spent in two minutes, want about one a second", used)
	}
}

func TestDeclaredWorkIsDeferredUntilThePoolIsOnCourse(t *testing.T) {
	w := newWorld(t, rule("agent:job", atRisk, "defer"), 3600)
	w.steady(100, 100*time.Millisecond, event.Intent{})
	_, v := w.declare("job", 200, map[string]float64{"core": 1})
	wantVerdict(t, v, event.Deny, event.DeferUntilReset)
	want(t, "seconds until 300 are due", v.RetryAt.Sub(w.now), 290*time.Second)
}

func TestADeferralWithAnotherCauseIsNotLifted(t *testing.T) {
	w := newWorld(t, rule("agent:late", atRisk+" or pool.remaining > 0", "defer"), 100)
	w.call(event.Intent{})
	w.pass(30 * time.Minute)
	w.call(event.Intent{})
	want(t, "retry", w.call(event.Intent{Agent: "late"}).Retry, event.RetryAfterReset)
}

func TestAPolicyInShadowIsRecordedWhileAnotherIsEnforced(t *testing.T) {
	w := newWorld(t, `policies:
  - {id: trial, scope: global, shadow: true, rules: [{name: stop, condition: "true", action: deny}]}
  - {id: firm, scope: "agent:x", rules: [{name: stop, condition: "true", action: deny}]}
  - {id: ada, scope: "account:ada", rules: [{name: stop, condition: "agent.id == 'y'", action: deny}]}
  - {id: bob, scope: "account:bob", rules: [{name: stop, condition: "true", action: deny}]}
`, 100)
	for agent, decidedBy := range map[string]string{"a": "", "x": "firm/stop", "y": "ada/stop"} {
		v := w.call(event.Intent{Agent: agent})
		want(t, "rule", v.Rule, decidedBy)
		want(t, "sent", v.Sends(), decidedBy == "")
		want(t, "recorded", slices.Equal(v.Shadowed, []string{"trial/stop deny"}), true)
	}
}

func TestAVerdictTellsTheIntentsOwnRiskFromThePools(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	w.steady(600, 2*time.Second, event.Intent{})
	_, v := w.declare("planner", 4000, map[string]float64{"core": 1})
	if without := v.Risk - v.AddedRisk; v.Risk < 0.9 || without > 0.1 {
		t.Fatalf("the risk is %.2f with the intent and %.2f without", v.Risk, without)
	}
}
