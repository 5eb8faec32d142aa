package arbiter

import (
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestColdPoolAdmitsOneAndThenWhatIsLeft(t *testing.T) {
	w := newWorld(t, noRules, 100)
	w.charge("core", 96)
	var all []*event.Intent
	for range 10 {
		all = append(all, w.submit(event.Intent{}))
	}
	want(t, "in flight before the first answer", len(w.flying), 1)
	w.answerOne()
	want(t, "in flight after it", len(w.flying), 3)
	if w.verdict(all[4]) != nil {
		t.Fatal("refused while the answers in flight might still have been free")
	}
	w.answerAll()
	wantVerdict(t, w.verdict(all[3]), event.Approve, "")
	wantVerdict(t, w.verdict(all[4]), event.Deny, event.HardLimitReached)
	want(t, "refusal", w.verdict(all[4]).Retry, event.RetryAfterReset)
	want(t, "refused by GitHub", w.refused, 0)
}

func TestSlowFirstAnswerLetsOneMoreGoEachSecond(t *testing.T) {
	w := newWorld(t, noRules, 100)
	for range 5 {
		w.submit(event.Intent{})
	}
	w.pass(2500 * time.Millisecond)
	want(t, "in flight", len(w.flying), 3)
}

func TestPollIsConfirmedByOneAnswer(t *testing.T) {
	w := newWorld(t, noRules, 100)
	w.poll()
	w.charge("core", 98) // so the poll was wrong
	for range 10 {
		w.submit(event.Intent{})
	}
	w.answerAll()
	want(t, "refused by GitHub", w.refused, 0)

	// Nor does a poll that looks full undo what answers have shown.
	w.account.Polled(w.now, &event.Intent{}, w.date(), []event.Limits{{Resource: "core", Limit: 100, Remaining: 100, Reset: w.now.Add(26 * time.Minute)}})
	wantVerdict(t, w.call(event.Intent{}), event.Deny, event.HardLimitReached)
}

func TestLateAnswerDoesNotRaiseWhatRemains(t *testing.T) {
	w := newWorld(t, noRules, 3)
	w.call(event.Intent{})
	first, second := w.submit(event.Intent{}), w.submit(event.Intent{})
	u1, l1 := w.charge("core", 1)
	u2, l2 := w.charge("core", 1)
	w.account.Settle(w.now, second, u2, l2)
	w.account.Settle(w.now, first, u1, l1)
	wantVerdict(t, w.verdict(w.submit(event.Intent{})), event.Deny, event.HardLimitReached)
	want(t, "outside use", w.outside(), 0)
}

func TestHeldAcrossAResetByGitHubsClock(t *testing.T) {
	for _, skew := range []time.Duration{0, -2 * time.Minute, 2 * time.Minute} {
		w := newWorld(t, noRules, 100)
		w.skew = skew
		w.flood(30, event.Intent{Resource: "search"})
		held := w.submit(event.Intent{Resource: "search", MaxWait: 65 * time.Second})
		gone := w.submit(event.Intent{Resource: "search", MaxWait: 65 * time.Second})
		wantVerdict(t, w.call(event.Intent{}), event.Approve, "")
		w.account.Cancel(w.now, gone.ID)
		w.pass(60900 * time.Millisecond)
		want(t, "sent in the second of the reset", len(w.flying), 0)
		w.pass(100*time.Millisecond, w.answerAll)
		wantVerdict(t, w.verdict(held), event.Modified, event.DeferUntilReset)
		wantVerdict(t, w.verdict(gone), event.Deny, event.ClientLeft)
		want(t, "wait", w.verdict(held).Wait, 61*time.Second)
		want(t, "refused by GitHub", w.refused, 0)
	}
}

func TestTurnBeyondTheNextWindowIsRefusedAtOnce(t *testing.T) {
	w := newWorld(t, noRules, 100)
	w.flood(30, event.Intent{Resource: "search"})
	for range 30 {
		if w.call(event.Intent{Resource: "search", MaxWait: 65 * time.Second}) != nil {
			t.Fatal("not held, though the next window has room")
		}
	}
	wantVerdict(t, w.call(event.Intent{Resource: "search", MaxWait: 65 * time.Second}), event.Deny, event.HardLimitReached)
}

func TestTwoLiveWindowsAndAWobble(t *testing.T) {
	w := newWorld(t, noRules, 0)
	reset := w.now.Add(time.Hour)
	see := func(remaining float64, reset time.Time) {
		w.answerWith(event.Intent{}, event.Usage{Status: 200, Cost: 1}, []event.Limits{{Resource: "core", Limit: 5000, Remaining: remaining, Reset: reset}})
	}
	see(2, reset)
	see(4999, reset.Add(97*time.Second))
	see(1, reset.Add(time.Second))
	see(4998, reset.Add(97*time.Second))
	want(t, "windows", len(w.account.state.Pools["core"].Windows), 2)
	see(0, reset)
	v := w.call(event.Intent{})
	wantVerdict(t, v, event.Deny, event.HardLimitReached)
	want(t, "retry", v.RetryAt, reset.Add(2*time.Second))
	want(t, "outside use", w.outside(), 0)
}

func TestTokensOfOneOwnerKeepTheirOwnCeilings(t *testing.T) {
	w := newWorld(t, noRules, 0)
	reset := w.now.Add(time.Hour)
	w.answerWith(event.Intent{Identity: "pat"}, event.Usage{Status: 200, Cost: 1}, []event.Limits{{Resource: "core", Limit: 5000, Remaining: 4999, Reset: reset}})
	w.answerWith(event.Intent{Identity: "app"}, event.Usage{Status: 200, Cost: 1}, []event.Limits{{Resource: "core", Limit: 15000, Remaining: 5000, Reset: reset}})
	wantVerdict(t, w.verdict(w.submit(event.Intent{Identity: "pat"})), event.Deny, event.HardLimitReached)
	wantVerdict(t, w.verdict(w.submit(event.Intent{Identity: "app"})), event.Approve, "")
}

func TestCostlyRequestDoesNotBlockCheapOnes(t *testing.T) {
	w := newWorld(t, noRules, 100)
	w.call(event.Intent{Cost: 60})
	v := w.call(event.Intent{Cost: 51})
	wantVerdict(t, v, event.Deny, event.HardLimitReached)
	want(t, "a refusal that leaves the client free to ask for less", v.Retry, event.RetryShortly)
	want(t, "a cost above the limit", w.call(event.Intent{Cost: 101}).Retry, event.RetryNever)
	wantVerdict(t, w.call(event.Intent{}), event.Approve, "")
}

func TestLostAnswerCountsUntilALaterOneShowsOtherwise(t *testing.T) {
	w := newWorld(t, noRules, 3)
	w.call(event.Intent{})
	w.answerWith(event.Intent{Cost: 2}, event.Usage{Outcome: event.Lost, Cost: 2}, nil)
	wantVerdict(t, w.call(event.Intent{}), event.Deny, event.HardLimitReached)
	w.pass(2 * time.Second)
	w.poll()
	want(t, "served once the poll shows that it was not charged", w.flood(3, event.Intent{}), 2)
}

func TestServerWithoutLimitsIsNotHeld(t *testing.T) {
	w := newWorld(t, "budgets: [{agent: capped, cap: 2}, {agent: a, cap: 10%}]\n"+noRules, 0)
	w.answerWith(event.Intent{}, event.Usage{Status: 200, Cost: 1}, nil)
	for range 50 {
		w.submit(event.Intent{})
	}
	for range 5 {
		w.submit(event.Intent{Agent: "capped"})
	}
	want(t, "in flight", len(w.flying), 52)
}

func TestHeaderCorrectsResourceAndPrice(t *testing.T) {
	w := newWorld(t, noRules, 100)
	in := w.submit(event.Intent{})
	u, limits := w.charge("search", 1)
	limits[0].Billed = true
	w.account.Settle(w.now, w.take(), u, limits)
	want(t, "billed to", w.events(event.UsageObserved)[0].Intent.Resource, "search")
	want(t, "left on the predicted pool", w.used(in.Agent), 0)

	w.call(event.Intent{Resource: "graphql"})
	for _, c := range []struct{ charged, billed, outside float64 }{{5, 5, 0}, {401, 1, 400}} {
		w.submit(event.Intent{Resource: "graphql"})
		u, limits = w.charge("graphql", c.charged)
		u.Cost, u.Ceiling = 1, 100
		atMost, exact := w.account.Settle(w.now, w.take(), u, limits)
		billed := w.events(event.LimitsObserved)
		if atMost != c.charged || !exact || billed[len(billed)-1].Usage.Cost != c.billed || w.outside() != c.outside {
			t.Fatalf("%+v: measured %v, exact %v, billed %v, outside %v", c, atMost, exact, billed[len(billed)-1].Usage.Cost, w.outside())
		}
	}
}

func TestOutsideUseAndDrift(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	w.charge("core", 1000)
	w.flood(10, event.Intent{})
	want(t, "spent before the pool was first seen", w.outside(), 0)
	w.charge("core", 100)
	w.flood(2, event.Intent{})
	want(t, "outside use", w.outside(), 100)
	want(t, "drifts at 2%", len(w.events(event.DriftDetected)), 0)
	w.pass(time.Minute)
	w.charge("core", 400)
	w.poll()
	want(t, "outside use", w.outside(), 500)
	want(t, "drifts at 8%", len(w.events(event.DriftDetected)), 1)
	want(t, "remaining", w.account.View(w.now, false)[0].Remaining, 3488)
}

func TestPollsFollowTheLoad(t *testing.T) {
	w := newWorld(t, noRules, 5000)
	polled := w.now
	w.pass(time.Second)
	w.call(event.Intent{})
	w.pass(time.Minute)
	want(t, "a calm pool after a minute", w.account.WantsPoll(w.now, polled), false)
	for range 300 {
		w.call(event.Intent{})
		w.pass(100 * time.Millisecond)
	}
	want(t, "a pool at risk after a minute and a half", w.account.WantsPoll(w.now, polled), true)
	polled = w.now
	w.pass(10 * time.Minute)
	want(t, "an idle pool", w.account.WantsPoll(w.now, polled), false)
	want(t, "stale", w.account.Stale(w.now, "core"), true)
}

func TestClockSetForwardIsRelearnt(t *testing.T) {
	w := newWorld(t, noRules, 5)
	w.flood(2, event.Intent{})
	w.skew = -3 * time.Hour // our clock jumps, and GitHub's does not
	w.pass(3 * time.Hour)
	want(t, "served", w.flood(10, event.Intent{}), 3)
	want(t, "refused by GitHub", w.refused, 0)
}

func TestEveryLimitOfAnAnswerCountsWhetherItComesWithTheCostOrBefore(t *testing.T) {
	for _, early := range []bool{false, true} {
		w := newWorld(t, noRules, 100)
		both := event.Intent{Draws: map[string]float64{"core": 1, "search": 1}}
		for range 30 {
			in := w.submit(both)
			u, core := w.charge("core", 1)
			_, search := w.charge("search", 1)
			limits := append(search, core...)
			if early {
				w.account.Observe(w.now, in, u, limits)
				limits = nil
			}
			w.account.Settle(w.now, w.take(), u, limits)
		}
		v := w.call(both)
		wantVerdict(t, v, event.Deny, event.HardLimitReached)
		want(t, "the pool that decided", v.Pools[0].Resource, "search")
		want(t, "left of the other", w.flood(100, event.Intent{}), 70)
		want(t, "outside use", w.outside(), 0)
	}
}

func TestARefusalHoldsThePoolThatItNames(t *testing.T) {
	w := newWorld(t, noRules, 100)
	refusal := event.Usage{Status: 429, Refusal: event.RefusedQuota, Covers: event.CoversPool, CoveredPool: "search", RetryAfter: time.Minute}
	w.answerWith(event.Intent{}, refusal, nil)
	wantVerdict(t, w.call(event.Intent{Resource: "search"}), event.Deny, event.HardLimitReached)
	wantVerdict(t, w.call(event.Intent{}), event.Approve, "")
}
