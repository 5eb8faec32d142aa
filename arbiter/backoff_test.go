package arbiter

import (
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const longWait = 48 * time.Hour

func refusalOf(covers event.Reach, wait time.Duration) event.Usage {
	return event.Usage{Status: 429, Refusal: event.RefusedPace, Covers: covers, RetryAfter: wait, Resend: true}
}

func startedWorld(t *testing.T) *world {
	w := newWorld(t, noRules, 5000)
	w.call(event.Intent{})
	return w
}

// again submits the next try of a request that was refused just now.
func (w *world) again(in *event.Intent, asked, waited time.Duration) *event.Intent {
	next := *in
	next.Again(asked, waited)
	delete(w.verdicts, in.ID)
	w.account.Submit(w.now, &next)
	return &next
}

func TestARefusalHoldsOnlyWhatItCovers(t *testing.T) {
	refused := event.Intent{Identity: "pat:1", Write: true, Groups: []string{"fast calls", "long prompts"}}
	others := map[string]event.Intent{
		"the same":         refused,
		"another identity": {Identity: "pat:2", Write: true, Groups: []string{"fast calls"}},
		"a slow read":      {Identity: "pat:1", Groups: []string{"long prompts"}},
		"a search":         {Identity: "pat:2", Resource: "search"},
	}
	for covers, held := range map[event.Reach]map[string]bool{
		event.CoversRequest:  {},
		event.CoversGroup:    {"the same": true, "another identity": true},
		event.CoversIdentity: {"the same": true, "a slow read": true},
		event.CoversWrites:   {"the same": true, "another identity": true},
		event.CoversPool:     {"the same": true, "another identity": true, "a slow read": true},
		event.CoversOwner:    {"the same": true, "another identity": true, "a slow read": true, "a search": true},
	} {
		w := startedWorld(t)
		u := refusalOf(covers, time.Minute)
		u.CoveredGroup = "fast calls"
		w.answerWith(refused, u, nil)
		want(t, "back-offs listed", len(w.account.BackOffs(w.now)), min(1, len(held)))
		for name, in := range others {
			if sent := w.call(in).Sends(); sent == held[name] {
				t.Errorf("after a refusal of reach %d, sending %s is %v", covers, name, sent)
			}
		}
	}
}

func TestTheWaitGrowsWithEachTryUntilPatienceEnds(t *testing.T) {
	w := startedWorld(t)
	start := w.now
	in := w.submit(event.Intent{MaxWait: time.Minute})
	var lastGap time.Duration
	for w.verdict(in).Sends() {
		sent := w.now
		w.account.Settle(w.now, w.take(), refusalOf(event.CoversRequest, time.Second), nil)
		in = w.again(in, time.Second, w.now.Sub(start))
		for w.verdict(in) == nil {
			w.pass(100 * time.Millisecond)
		}
		if gap := w.now.Sub(sent); w.verdict(in).Sends() && gap <= lastGap {
			t.Fatalf("try %d came after %v, and the one before after %v", in.Resent, gap, lastGap)
		}
		lastGap = w.now.Sub(sent)
	}
	want(t, "tries", in.Resent, 7)
	want(t, "the last was refused without a wait", lastGap, 0)
}

func TestACrowdLeavesABackOffByDegrees(t *testing.T) {
	w := startedWorld(t)
	w.answerWith(event.Intent{}, refusalOf(event.CoversOwner, time.Minute), nil)
	for range 50 {
		w.submit(event.Intent{MaxWait: time.Hour})
	}
	w.pass(time.Minute)
	want(t, "sent as it ends", len(w.flying), 1)
	w.pass(time.Second)
	want(t, "sent a second later", len(w.flying), 4)
	w.pass(2 * time.Second)
	want(t, "sent after three", len(w.flying), 50)
}

func TestALongBackOffIsProbedRarelyAndOnlyWhereAllowed(t *testing.T) {
	for mayProbe, probes := range map[bool]int{false: 0, true: 8} {
		w := startedWorld(t)
		refusal := refusalOf(event.CoversOwner, 24*time.Hour)
		refusal.MayProbe = mayProbe
		w.answerWith(event.Intent{}, refusal, nil)
		sent := 0
		for range 3600 {
			if w.verdict(w.submit(event.Intent{})).Sends() {
				sent++
				w.account.Settle(w.now, w.take(), refusal, nil)
			}
			w.pass(time.Second)
		}
		want(t, "probes in an hour", sent, probes)
	}
}

func TestAProbeThatIsServedEndsTheBackOff(t *testing.T) {
	w := startedWorld(t)
	early := w.submit(event.Intent{})
	w.take()
	refusal := refusalOf(event.CoversPool, 24*time.Hour)
	refusal.MayProbe = true
	w.answerWith(event.Intent{}, refusal, nil)
	w.pass(time.Millisecond)
	w.submit(event.Intent{})
	waiting := w.submit(event.Intent{MaxWait: time.Minute})

	w.account.Settle(w.now, early, event.Usage{Status: 200, Cost: 1}, nil)
	want(t, "back-offs after an answer from before it", len(w.account.BackOffs(w.now)), 1)
	w.answerOne()
	want(t, "back-offs after the probe's", len(w.account.BackOffs(w.now)), 0)
	wantVerdict(t, w.verdict(waiting), event.Modified, event.HardLimitReached)
}

func TestALiftFreesTheRefusedRequestAndIsRecovered(t *testing.T) {
	w := startedWorld(t)
	in := w.submit(event.Intent{MaxWait: longWait})
	w.account.Settle(w.now, w.take(), refusalOf(event.CoversIdentity, time.Hour), nil)
	in = w.again(in, time.Hour, 0)
	w.pass(time.Minute)
	want(t, "held", w.verdict(in), nil)

	recovered := func() *Account {
		a := newWorld(t, noRules, 5000).account
		for i := range w.records {
			a.Apply(&w.records[i])
		}
		return a
	}
	want(t, "recovered before the lift", len(recovered().BackOffs(w.now)), 1)
	w.account.Lift(w.now, w.account.BackOffs(w.now)[0].ID, "")
	wantVerdict(t, w.verdict(in), event.Modified, event.SecondaryLimit)
	want(t, "recovered after it", len(recovered().BackOffs(w.now)), 0)
}

func TestAnOperatorsPauseWithAnEndIsSatOut(t *testing.T) {
	w := startedWorld(t)
	plain, end := parse(t, noRules), w.now.Add(20*time.Second)
	w.account.SetRules(w.now, plain.With([]policy.Override{{Agent: "a", Until: end}}))
	patient := w.submit(event.Intent{MaxWait: time.Minute, DefaultWait: true})
	hasty := w.call(event.Intent{MaxWait: time.Second})
	wantVerdict(t, hasty, event.Deny, event.OperatorPaused)
	want(t, "told to come back at", hasty.RetryAt, end)

	w.pass(21 * time.Second)
	want(t, "held until the rules change", w.verdict(patient), nil)
	w.account.SetRules(w.now, plain)
	wantVerdict(t, w.verdict(patient), event.Modified, event.OperatorPaused)

	w.account.SetRules(w.now, plain.With([]policy.Override{{Agent: "a", Until: w.now.Add(time.Hour)}}))
	wantVerdict(t, w.call(event.Intent{MaxWait: longWait, DefaultWait: true}), event.Deny, event.OperatorPaused)
}
