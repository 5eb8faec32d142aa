package arbiter

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestRulesWaitCountsFromTheFirstRefusal(t *testing.T) {
	w := newWorld(t, rule("global", "true", "shape, params: {wait_seconds: 20}"), 100)
	ask := event.Intent{Key: 7, MaxWait: 5 * time.Second}
	first := w.call(ask)
	wantVerdict(t, first, event.Deny, event.PolicyWait)
	w.pass(10 * time.Second)
	want(t, "the second refusal's time", w.call(ask).RetryAt, first.RetryAt)
	w.pass(10 * time.Second)
	wantVerdict(t, w.call(ask), event.Approve, "")
	wantVerdict(t, w.call(ask), event.Deny, event.PolicyWait)
}

func TestDeferWaitsForOneReset(t *testing.T) {
	w := newWorld(t, rule("agent:late", "true", "defer"), 100)
	w.call(event.Intent{Resource: "search"})
	held := w.submit(event.Intent{Agent: "late", Resource: "search", MaxWait: 65 * time.Second})
	refused := event.Intent{Agent: "late", Resource: "search", Key: 1}
	v := w.call(refused)
	wantVerdict(t, v, event.Deny, event.DeferUntilReset)
	want(t, "refusal", v.Retry, event.RetryAfterReset)
	w.pass(v.RetryAt.Sub(w.now), w.answerAll)
	wantVerdict(t, w.verdict(held), event.Modified, event.DeferUntilReset)
	wantVerdict(t, w.call(refused), event.Approve, "")
}

func TestFreeRequestPassesAllButABan(t *testing.T) {
	for action, decision := range map[string]string{"defer": event.Approve, "deny, params: {retry: true}": event.Approve, "deny": event.Deny} {
		w := newWorld(t, rule("global", "pool.remaining == 0", action), 1)
		w.call(event.Intent{})
		free := &event.Intent{ID: "free", Agent: "a", Resource: "core", Urgency: event.Normal}
		w.account.Submit(w.now, free)
		want(t, action, w.verdict(free).Decision, decision)
	}
}

func TestReloadAppliesToWhatIsHeldAndWhatWasSpent(t *testing.T) {
	w := newWorld(t, rule("agent:slow", "true", "shape, params: {wait_seconds: 30}"), 100)
	w.flood(8, event.Intent{})
	held := w.submit(event.Intent{Agent: "slow", MaxWait: time.Minute})
	w.account.SetRules(w.now, parse(t, "budgets: [{agent: a, cap: 10}]\n"+noRules))
	want(t, "released", w.verdict(held).Sends(), true)
	want(t, "served under a cap of 10 after 8", w.flood(5, event.Intent{}), 2)
}

func TestCapsAndReserves(t *testing.T) {
	w := newWorld(t, `budgets:
  - {agent: explorer, cap: 30%}
  - {workload: scan, cap: 5}
  - {agent: build, reserve: 20%}
  - {agent: both, reserve: 10, cap: 4}
`+noRules, 100)
	for range 2 {
		want(t, "explorer", w.flood(100, event.Intent{Agent: "explorer"}), 30)
		want(t, "a capped workload", w.flood(100, event.Intent{Workload: "scan"}), 5)
		want(t, "refusal of one workload", w.call(event.Intent{Workload: "scan"}).Retry, event.RetryShortly)
		want(t, "everyone else, however urgent", w.flood(100, event.Intent{Urgency: event.High}), 41)
		want(t, "a reserve under a cap", w.flood(100, event.Intent{Agent: "both"}), 4)
		want(t, "build", w.flood(100, event.Intent{Agent: "build"}), 20)
		w.pass(time.Hour + time.Second)
	}
}

func TestMadeUpNamesAreBoundedAndLeaveTheReserve(t *testing.T) {
	w := newWorld(t, "budgets: [{agent: build, reserve: 100}]\nsecondary: {enabled: false}\n"+noRules, 10000)
	for i := range 12000 {
		w.call(event.Intent{Agent: fmt.Sprint("x", i), Identity: fmt.Sprint("pat:", i), Urgency: event.High, Key: uint64(i + 1)})
	}
	p := w.account.state.Pools["core"]
	if len(p.Members[event.High-1]) > 2049 || len(p.Spent) > 8192 || len(p.Identities) > 256 {
		t.Fatalf("%d members, %d spenders, %d identities", len(p.Members[event.High-1]), len(p.Spent), len(p.Identities))
	}
	want(t, "build", w.flood(200, event.Intent{Agent: "build"}), 100)
}

// steady makes each intent's call once in every step, and returns how many of each were not plainly approved.
func (w *world) steady(steps int, step time.Duration, intents ...event.Intent) []int {
	hindered := make([]int, len(intents))
	for range steps {
		for i, in := range intents {
			if v := w.call(in); v == nil || v.Decision != event.Approve {
				hindered[i]++
			}
		}
		w.pass(step, w.answerAll)
	}
	return hindered
}

func TestPacedRefusalsAreHonest(t *testing.T) {
	w := newWorld(t, defaultRules(t), 5000)
	crawler := event.Intent{Agent: "crawler", Urgency: event.Background}
	w.steady(2600, 100*time.Millisecond, crawler)
	w.pass(5*time.Minute, w.answerAll)
	w.steady(300, 100*time.Millisecond, crawler)

	// Twenty clients retry once each, at the time they were told, while others keep asking.
	due := map[uint64]time.Time{}
	for key := uint64(1); len(due) < 20; key++ {
		if crawler.Key = key; key > 100 {
			t.Fatal("the crawler is not being paced")
		}
		if v := w.call(crawler); v.Decision == event.Deny {
			due[key] = v.RetryAt
			want(t, "rule", v.Rule, "default/fair-share")
		}
	}
	for len(due) > 0 {
		for key, at := range due {
			if crawler.Key = key; !w.now.Before(at) {
				want(t, "the retry is sent", w.call(crawler).Sends(), true)
				delete(due, key)
			}
		}
		crawler.Key = 0
		w.steady(1, time.Second, crawler)
	}
}

func TestLikelyFreeRevalidationIsNotPaced(t *testing.T) {
	w := newWorld(t, defaultRules(t), 5000)
	crawler := event.Intent{Agent: "crawler", Urgency: event.Background}
	if w.steady(2600, 100*time.Millisecond, crawler)[0] == 0 {
		t.Fatal("the crawler is not being paced")
	}
	crawler.LikelyFree = true
	for range 50 {
		w.answerWith(crawler, event.Usage{Status: 304}, nil) // fails if it was not sent
	}
}

func TestRedZoneShedsBackgroundAndRecovers(t *testing.T) {
	w := newWorld(t, defaultRules(t), 5000)
	states := func() (all []string) {
		for _, r := range w.events(event.PolicyStateChange) {
			all = append(all, r.Notice.To)
		}
		return all
	}
	release := event.Intent{Agent: "release", Urgency: event.High}
	w.flood(100, release)
	want(t, "alerts for one short burst", len(w.events(event.RiskAlert)), 0)
	w.steady(1500, 100*time.Millisecond, release)
	wantVerdict(t, w.call(event.Intent{Agent: "crawler", Urgency: event.Background}), event.Approve, "")
	want(t, "urgent calls hindered", w.steady(2600, 100*time.Millisecond, release)[0], 0)
	want(t, "states", strings.Join(states(), " "), api.Warning)
	want(t, "alerts", len(w.events(event.RiskAlert)), 1)
	for _, in := range []event.Intent{{Agent: "crawler", Urgency: event.Background}, {Agent: "ci-1"}, {Agent: "dev-1"}} {
		v := w.call(in)
		wantVerdict(t, v, event.Deny, event.RiskTooHigh)
		want(t, "rule", v.Rule, "default/shed-load")
	}
	wantVerdict(t, w.call(event.Intent{Agent: "prod-api"}), event.Approve, "")
	for range 600 {
		w.pass(time.Second)
	}
	want(t, "states", strings.Join(states(), " "), "warning ok")
	wantVerdict(t, w.call(event.Intent{Agent: "crawler", Urgency: event.Background}), event.Approve, "")
}

func TestProductionStaysAheadOfCIAtEqualUrgency(t *testing.T) {
	w := newWorld(t, defaultRules(t), 5000)
	prod, ci := event.Intent{Agent: "prod-api"}, event.Intent{Agent: "ci-1"}
	hindered := w.steady(3500, time.Second, prod, ci, ci, ci)
	if hindered[0] > 0 || hindered[1] == 0 || w.refused > 0 {
		t.Fatalf("hindered %v of production and CI; GitHub refused %d", hindered, w.refused)
	}
}

func TestIdlePoolIsRefreshedButABlindOneFailsSafe(t *testing.T) {
	w := newWorld(t, rule("global", "risk.p_exhaustion > 0.9", "deny, params: {retry: true}"), 5000)
	w.call(event.Intent{})
	w.pass(10 * time.Minute)
	wantVerdict(t, w.call(event.Intent{}), event.Approve, "")
	w.pass(10 * time.Minute)
	w.answerWith(event.Intent{}, event.Usage{Status: 500}, nil)
	wantVerdict(t, w.call(event.Intent{}), event.Deny, event.RiskTooHigh)
	w.pass(health.LongestTrial)
	wantVerdict(t, w.call(event.Intent{}), event.Approve, "")
}

func TestFailedConditionFailsSafeAndIsReportedOnce(t *testing.T) {
	w := newWorld(t, rule("global", "1 % agent.priority == 5", "deny"), 100)
	want(t, "sent", w.flood(3, event.Intent{}), 0)
	want(t, "reports", len(w.events(event.PolicyError)), 1)
}

func TestShadowRecordsTheVerdictAndSends(t *testing.T) {
	w := newWorld(t, rule("agent:x", "true", "deny"), 100)
	w.account.opts.Shadow = true
	v := w.call(event.Intent{Agent: "x"})
	wantVerdict(t, v, event.Deny, event.PolicyViolation)
	want(t, "spent", w.counters["core"].used, 1)
}

func TestStaleCopyStandsInForAWait(t *testing.T) {
	w := newWorld(t, rule("agent:poller", "true", "degrade, params: {max_age: 30}"), 2)
	young, old := event.Offer{HasCopy: true, CopyAge: 10 * time.Second}, event.Offer{HasCopy: true, CopyAge: 40 * time.Second}
	wantVerdict(t, w.call(event.Intent{Agent: "poller", Offer: young}), event.Modified, event.ServedStale)
	wantVerdict(t, w.call(event.Intent{Agent: "poller", Offer: old}), event.Approve, "")
	old.MaxStale = time.Minute
	wantVerdict(t, w.call(event.Intent{Offer: old}), event.Approve, "")
	wantVerdict(t, w.call(event.Intent{Offer: old}), event.Modified, event.ServedStale)
	wantVerdict(t, w.call(event.Intent{Offer: young}), event.Deny, event.HardLimitReached)
}

func TestNoSwitchGetsRoundASecondaryBlock(t *testing.T) {
	w := newWorld(t, rule("agent:x", "true", "switch"), 100)
	var switched int
	w.account.opts.Redirect = func(*event.Intent, string) { switched++ }
	x := event.Intent{Agent: "x", Offer: event.Offer{Fallbacks: []event.Fallback{{Identity: "spare", Owner: "bob"}}}}
	w.submit(x)
	w.answerWith(event.Intent{}, event.Usage{Status: 403, Refusal: event.RefusedPace, Covers: event.CoversOwner}, nil)
	wantVerdict(t, w.call(x), event.Deny, event.SecondaryLimit)
	want(t, "switches", switched, 1)
}
