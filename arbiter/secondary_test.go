package arbiter

import (
	"fmt"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestSlotsGoByUrgencyThenInTurns(t *testing.T) {
	w := newWorld(t, "secondary: {in_flight: 1}\n"+noRules, 100)
	w.call(event.Intent{})
	for _, agent := range []string{"first", "many", "many", "many", "few"} {
		w.submit(event.Intent{Agent: agent})
	}
	w.submit(event.Intent{Agent: "idle", Urgency: event.Background})
	w.submit(event.Intent{Agent: "urgent", Urgency: event.High})
	var order []string
	for len(w.flying) > 0 {
		want(t, "in flight", len(w.flying), 1)
		order = append(order, w.flying[0].Agent)
		w.answerOne()
	}
	want(t, "order", fmt.Sprint(order), "[first urgent many few many many idle]")
}

func TestContentCreationSparesReadsLightAgentsAndUrgentWrites(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	comment := event.Intent{Method: "POST", Write: true, Creates: true}
	w.call(event.Intent{Agent: "light"})
	want(t, "comments in a minute", w.flood(100, comment), 72)
	wantVerdict(t, w.call(event.Intent{Method: "GET"}), event.Approve, "")
	light := comment
	light.Agent = "light"
	want(t, "another agent's comments", w.flood(10, light), 4)
	urgent := comment
	urgent.Urgency = event.High
	want(t, "urgent comments", w.flood(10, urgent), 4)
	sent := 80
	for range 20 {
		w.pass(62 * time.Second)
		sent += w.flood(100, comment)
	}
	want(t, "comments in an hour", sent, 500) // the others have gone, so nothing is kept for them
}

func TestPointsAreCountedForEachEndpoint(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	want(t, "reads", w.flood(1000, event.Intent{Method: "GET", Route: "/a"}), 900)
	want(t, "writes", w.flood(1000, event.Intent{Method: "PUT", Route: "/a", Write: true}), 180)
	want(t, "mutations", w.flood(1000, event.Intent{Resource: "graphql", Write: true}), 400)
	held := w.submit(event.Intent{Method: "GET", Route: "/a", MaxWait: 65 * time.Second})
	w.pass(62 * time.Second)
	wantVerdict(t, w.verdict(held), event.Modified, event.SecondaryLimit)
}

func TestSlowAnswersUseUpTheResponseTime(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	w.call(event.Intent{Resource: "graphql"})
	for range 12 {
		w.answerWith(event.Intent{Resource: "graphql"}, event.Usage{Status: 200, Elapsed: 5300 * time.Millisecond}, nil)
	}
	want(t, "rule", w.call(event.Intent{Resource: "graphql"}).Rule, "secondary/graphql_response_seconds_per_minute")
	wantVerdict(t, w.call(event.Intent{}), event.Approve, "")
}

func TestPauseIsAsAskedOrGrows(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	w.call(event.Intent{})
	for _, c := range []struct{ asked, pause time.Duration }{{3 * time.Second, 3 * time.Second}, {0, time.Minute}, {0, 2 * time.Minute}, {0, 4 * time.Minute}} {
		refusal := event.Usage{Status: 403, Refusal: event.RefusedPace, Covers: event.CoversOwner, RetryAfter: c.asked}
		w.submit(event.Intent{})
		w.answerWith(event.Intent{}, refusal, nil)
		w.account.Settle(w.now, w.take(), refusal, nil) // it was in flight too, and must not double the pause
		v := w.call(event.Intent{Agent: "other", Resource: "graphql", Urgency: event.High})
		wantVerdict(t, v, event.Deny, event.SecondaryLimit)
		want(t, "pause", v.RetryAt.Sub(w.now), c.pause)
		w.pass(c.pause)
		w.call(event.Intent{})
	}
}

func TestRefusalsPauseOnlyWhatTheyAreAbout(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	w.answerWith(event.Intent{Write: true}, event.Usage{Status: 403, Refusal: event.RefusedCreation, Covers: event.CoversWrites}, nil)
	wantVerdict(t, w.call(event.Intent{Write: true}), event.Deny, event.SecondaryLimit)
	_, limits := w.charge("graphql", 4996)
	w.answerWith(event.Intent{Resource: "graphql"}, event.Usage{Status: 200, Refusal: event.RefusedQuota, Covers: event.CoversPool}, limits)
	wantVerdict(t, w.call(event.Intent{Resource: "graphql"}), event.Deny, event.HardLimitReached)
	wantVerdict(t, w.call(event.Intent{}), event.Approve, "")
}

func TestEmergencyStopAndRecovery(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	w.call(event.Intent{})
	for range 20 {
		w.answerWith(event.Intent{Agent: "heavy", Path: "/graphql"}, event.Usage{Status: 502, Heavy: true}, nil)
	}
	wantVerdict(t, w.call(event.Intent{}), event.Approve, "")

	for range 5 {
		w.answerWith(event.Intent{}, event.Usage{Status: 503}, nil)
	}
	wantVerdict(t, w.call(event.Intent{MaxWait: time.Minute}), event.Deny, event.ProviderUnavailable)
	urgent := event.Intent{Urgency: event.High, MaxWait: time.Minute}
	w.submit(urgent)
	second := w.submit(urgent)
	w.pass(2 * time.Second)
	want(t, "trials", len(w.flying), 1)
	w.account.Settle(w.now, w.take(), event.Usage{Outcome: event.Failed}, nil)
	w.pass(4*time.Second - time.Millisecond)
	want(t, "trials before the doubled interval", len(w.flying), 0)
	w.pass(time.Millisecond, w.answerAll)
	wantVerdict(t, w.verdict(second), event.Modified, event.ProviderUnavailable)
	wantVerdict(t, w.call(event.Intent{}), event.Approve, "")
	var states []string
	for _, r := range w.events(event.PolicyStateChange) {
		if r.Intent.Resource == "" {
			states = append(states, r.Notice.To)
		}
	}
	want(t, "the owner's states", fmt.Sprint(states), "[degraded ok]")
}

func TestHeldRequestsAreBounded(t *testing.T) {
	w := newWorld(t, rule("global", "true", "shape, params: {wait_seconds: 30}"), 5000)
	for range maxHeld {
		w.submit(event.Intent{MaxWait: time.Minute})
	}
	wantVerdict(t, w.call(event.Intent{MaxWait: time.Minute}), event.Deny, event.QueueFull)
	urgent := w.submit(event.Intent{MaxWait: time.Minute, Urgency: event.High})
	w.account.Release(w.now)
	wantVerdict(t, w.verdict(urgent), event.Deny, event.ShuttingDown)
	want(t, "busy", w.account.Busy(), false)
}
