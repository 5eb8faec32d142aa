package arbiter

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/budget"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// A token out of m costs a cent, and nothing else costs anything.
const centAToken = "prices: [{model: m, input: 0, output: 10000}, {model: free, input: 0, output: 0}]\n" + noRules

func modelWorld(t tester, budgets string) *world {
	w := newWorld(t, "budgets: ["+budgets+"]\n"+centAToken, 0)
	w.account.opts.Pools = pools.Models{}
	return w
}

func outputOf(tokens int64) event.ModelUse {
	return event.ModelUse{Tokens: event.Tokens{Output: tokens}}
}

// ask submits a call that is expected to put out one token, and may put out most.
func (w *world) ask(in event.Intent, most int64) *event.Intent {
	call := *cmp.Or(in.Model, &event.ModelCall{})
	call.Name = cmp.Or(call.Name, "m")
	call.Likely, call.Most = outputOf(1), outputOf(most)
	in.Model, in.MaxWait, in.DefaultWait = &call, time.Minute, true
	in.SetDraws([]event.Draw{{Pool: call.Name + "/requests", Units: 1}, {Pool: call.Name + "/output_tokens", Units: 1}})
	return w.submit(in)
}

func (w *world) finish(in *event.Intent, tokens int64) {
	u := event.Usage{Status: 200, Model: new(outputOf(tokens))}
	u.Spend([]event.Draw{{Pool: in.Resource, Units: 1}, {Pool: in.Model.Name + "/output_tokens", Units: float64(tokens)}})
	w.account.Settle(w.now, in, u, nil)
}

// spend makes 20 calls of 10 cents, one after the other, and counts those that were sent.
func (w *world) spend(in event.Intent) (sent int) {
	for range 20 {
		if asked := w.ask(in, 128_000); len(w.flying) > 0 {
			w.finish(w.take(), 10)
			sent++
		} else {
			w.account.Cancel(w.now, asked.ID)
		}
	}
	return sent
}

func (w *world) lastVerdict() *event.Verdict { return w.verdicts[fmt.Sprint("i", w.intents)] }

// exchange is one node's turn at the store, which keeps what each has last published.
func exchange(w *world, node int, store []gossip.Digest) {
	totals := w.account.opts.Totals
	store[node] = gossip.Digest{Periods: totals.Publish(w.now)}
	totals.Hear(w.now, []gossip.Peer{{Node: "other", Digest: store[1-node]}})
	w.account.Merge(w.now, w.now, &gossip.Reply{Nodes: 2})
}

func TestAtMostOneCallEndsAboveACapAndNoneIsRefusedBelowIt(t *testing.T) {
	const limit = 100
	rapid.Check(t, func(t *rapid.T) {
		entry := rapid.SampledFrom([]string{
			"usd: 1, per: day", "usd: 1, per: day, each: true", `cap: 100, pool: "*/output_tokens", per: 1h, across: owners`,
			`cap: 100, pool: "*/output_tokens", per: 1h`,
		}).Draw(t, "budget")
		worlds := []*world{modelWorld(t, "{agent: a, "+entry+"}"), modelWorld(t, "{agent: a, "+entry+"}")}
		spans := worlds[0].account.opts.Rules.Budgets[0].AcrossOwners
		nodes := spans && rapid.Bool().Draw(t, "two nodes")
		switch {
		case nodes:
			worlds[0].account.Join()
			worlds[1].account.Join()
		case spans:
			worlds[1].account.opts.Owner, worlds[1].account.opts.Totals = "bob", worlds[0].account.opts.Totals
		default:
			worlds[1] = worlds[0]
		}
		store := make([]gossip.Digest, 2)
		var spent, largest int64
		step := func(i int, action string) {
			w := worlds[i]
			switch {
			case action == "ask":
				w.ask(event.Intent{}, rapid.Int64Range(1, 150).Draw(t, "most"))
			case action == "answer" && len(w.flying) > 0:
				in := w.take()
				tokens := rapid.Int64Range(1, in.Model.Most.Output).Draw(t, "tokens")
				spent, largest = spent+tokens, max(largest, tokens)
				w.finish(in, tokens)
			case action == "exchange" && nodes:
				exchange(w, i, store)
			case action == "exchange":
				w.account.reconsider(w.now)
			}
		}
		actions := []string{"ask", "answer", "exchange"}
		for range rapid.IntRange(1, 60).Draw(t, "steps") {
			step(rapid.IntRange(0, 1).Draw(t, "where"), rapid.SampledFrom(actions).Draw(t, "action"))
		}
		for i := range 400 {
			step(i%2, "exchange")
			step(i%2, "answer")
		}
		if spent >= limit+largest {
			t.Fatalf("%d spent under a cap of %d, by calls of at most %d", spent, limit, largest)
		}
		for _, w := range worlds {
			if held := len(w.account.queue.waiters); held > 0 {
				t.Fatalf("%d calls are still held", held)
			}
			for _, v := range w.verdicts {
				if !v.Sends() && spent < limit {
					t.Fatalf("refused with %d of %d spent: %+v", spent, limit, v)
				}
			}
		}
	})
}

func TestCallsGoTogetherFarFromACap(t *testing.T) {
	w := modelWorld(t, "{agent: a, usd: 1, per: day}")
	w.spend(event.Intent{Agent: "b"}) // so that no call waits for the pool's first answer
	for range 8 {
		w.ask(event.Intent{}, 20)
	}
	want(t, "in flight", len(w.flying), 5)
	w.finish(w.take(), 0)
	want(t, "after one that cost nothing", len(w.flying), 5)
}

func TestADayOfDollars(t *testing.T) {
	w := modelWorld(t, "{agent: a, usd: 0.5, per: day}")
	want(t, "calls", w.spend(event.Intent{}), 5)
	v := w.lastVerdict()
	wantVerdict(t, v, event.Deny, event.BudgetExhausted)
	want(t, "why", v.Why, "a has spent $0.50 of its budget of $0.50 per day.")
	want(t, "renewed after", v.RetryAt.Sub(w.now), 14*time.Hour)
	want(t, "a free model", w.spend(event.Intent{Model: &event.ModelCall{Name: "free"}}), 20)
	w.pass(14 * time.Hour)
	want(t, "a subscription", w.spend(event.Intent{Model: &event.ModelCall{Subscription: true}}), 20)
	want(t, "the next day", w.spend(event.Intent{}), 5)
}

func TestABudgetInDollarsCanBeNarrowed(t *testing.T) {
	for narrowed, sent := range map[string]int{
		`owner: "A*"`: 5, "owner: bob": 20, "model: m": 5, "model: other": 20, `pool: "m/*"`: 5, `pool: "other/*"`: 20,
	} {
		want(t, narrowed, modelWorld(t, "{usd: 0.5, per: day, "+narrowed+"}").spend(event.Intent{}), sent)
	}
}

func TestACallInFlightAtACrashIsCharged(t *testing.T) {
	for _, from := range []string{"snapshot", "records"} {
		w := modelWorld(t, "{agent: a, usd: 0.11, per: day}")
		w.ask(event.Intent{}, 50)
		w.finish(w.take(), 10)
		w.ask(event.Intent{}, 50)
		w.take()
		saved, err := w.account.Snapshot(w.now)
		w.account.opts.Totals = nil
		w.account = New(w.account.opts)
		if from == "snapshot" {
			want(t, "restoring", cmp.Or(err, w.account.Restore(saved)), nil)
		}
		for i := 0; from == "records" && i < len(w.records); i++ {
			w.account.Apply(&w.records[i])
		}
		w.account.Resume(w.now)
		want(t, "calls after a start from "+from, w.spend(event.Intent{}), 0)
		wantVerdict(t, w.lastVerdict(), event.Deny, event.BudgetExhausted)
	}
}

func TestACallKeepsItsBoundWhenItsOwnerIsLearnt(t *testing.T) {
	unknown, known := modelWorld(t, "{usd: 1, per: day}"), modelWorld(t, "{usd: 1, per: day}")
	known.account.opts.Owner, known.account.opts.Totals = "bob", unknown.account.opts.Totals
	known.intents = 100
	first := unknown.ask(event.Intent{}, 100)
	known.account.Observe(known.now, first, event.Usage{Status: 200}, nil)
	unknown.account.Disown(unknown.now, first)
	second := known.ask(event.Intent{}, 100)
	want(t, "while the first streams", known.verdict(second), nil)
	known.finish(first, 10)
	wantVerdict(t, known.verdict(second), event.Approve, "")
}

func TestEachRunHasItsOwnCapWhichIsNeverRenewed(t *testing.T) {
	w := modelWorld(t, "")
	run := func(name string) event.Intent {
		return event.Intent{Run: name, Model: &event.ModelCall{RunCap: 30 * event.Cent}}
	}
	want(t, "one run", w.spend(run("r1")), 3)
	want(t, "another", w.spend(run("r2")), 3)
	want(t, "its refusal", w.lastVerdict().Retry, event.RetryNever)
	views := w.account.opts.Totals.Describe(w.now, w.account.opts.Rules)
	want(t, "shown", views[1].Holder()+": "+views[1].Use(), "a in run r2: $0.30 of $0.30")
	w.pass(48 * time.Hour)
	want(t, "two days later", w.spend(run("r1")), 0)
	want(t, "still shown", len(w.account.opts.Totals.Describe(w.now, w.account.opts.Rules)), 0)
}

func TestAnOperatorsLimitInDollarsCountsFromItsStart(t *testing.T) {
	w := modelWorld(t, "")
	file := w.account.opts.Rules
	for range 2 {
		want(t, "with no limit", w.spend(event.Intent{}), 20)
		w.pass(time.Minute)
		w.account.SetRules(w.now, file.With([]policy.Override{{Agent: "a", USD: new(20 * event.Cent), Since: w.now}}))
		want(t, "under the limit", w.spend(event.Intent{}), 2)
		w.account.SetRules(w.now, file)
		want(t, "anything kept", w.account.Busy(), false)
	}
}

func TestEachHolderOfOneOwner(t *testing.T) {
	for _, more := range []string{"", ", per: day", ", per: day, across: owners"} {
		ada, bob := twoOwners(t, `budgets: [{agent: "dev-*", each: true, owner: ada, cap: 5`+more+"}]\n"+noRules)
		bob.account.SetRules(bob.now, bob.account.opts.Rules)
		for _, agent := range []string{"dev-anna", "dev-*", "dev-ben"} {
			want(t, agent+more, ada.flood(8, event.Intent{Agent: agent}), 5)
		}
		want(t, "another owner", bob.flood(8, event.Intent{Agent: "dev-anna"}), 8)
		ada.account.SetRules(ada.now, ada.account.opts.Rules)
		want(t, "after a reload", ada.flood(8, event.Intent{Agent: "dev-ben"}), 0)
		var rows []string
		for _, b := range append(ada.account.Budgets(ada.now), ada.account.opts.Totals.Describe(ada.now, ada.account.opts.Rules)...) {
			rows = append(rows, fmt.Sprint(b.Holder(), " ", b.Used))
		}
		want(t, "shown", strings.Join(rows, ", "), "each dev-* 0, dev-* 5, dev-anna 5, dev-ben 5")
	}
}

func TestHoldersPastTheCapOnKeysShareOneBudget(t *testing.T) {
	w := modelWorld(t, `{agent: "*", each: true, usd: 0.2, per: day}`)
	for i := range budget.MaxKeys {
		w.account.state.Periods.Charge(w.now, fmt.Sprint("other", i), 1, w.now.Add(time.Hour))
	}
	want(t, "two more", w.spend(event.Intent{Agent: "x"})+w.spend(event.Intent{Agent: "y"}), 2)
	want(t, "keys", len(w.account.state.Periods), budget.MaxKeys+1)
}

func TestABudgetInShadowOnlyRecords(t *testing.T) {
	w := modelWorld(t, "{agent: a, usd: 0.5, per: day, shadow: true}, {agent: a, usd: 0.7, per: day}")
	want(t, "calls", w.spend(event.Intent{}), 7)
	want(t, "the fifth", len(w.verdicts["i5"].Shadowed), 0)
	want(t, "the sixth", fmt.Sprint(w.verdicts["i6"].Shadowed), "[budget/agent:a,usd,per:day,shadow deny]")

	w = newWorld(t, "budgets: [{agent: b, reserve: 90, shadow: true}]\n"+noRules, 100)
	want(t, "beside a reserve", w.flood(11, event.Intent{}), 11)
	want(t, "the tenth and the next", fmt.Sprint(w.verdicts["i10"].Shadowed, w.verdicts["i11"].Shadowed),
		"[] [budget/agent:b,shadow deny]")
}

func TestAReserveDoesNotShutAPoolThatIsTooSmallForIt(t *testing.T) {
	for budgets, sent := range map[string]int{
		"{agent: b, reserve: 500}": 60, "{agent: b, reserve: 60}": 60, "{agent: b, reserve: 100%}": 1,
		"{agent: b, reserve: 40}, {agent: c, reserve: 40}": 20,
	} {
		want(t, budgets, newWorld(t, "budgets: ["+budgets+"]\n"+noRules, 60).flood(60, event.Intent{}), sent)
	}
}

func TestAModelWithNoPriceIsNamedUntilItHasOne(t *testing.T) {
	w := modelWorld(t, "")
	w.spend(event.Intent{Model: &event.ModelCall{Name: "new", Provider: "anthropic"}})
	notes := w.account.Unpriced(w.now)
	want(t, fmt.Sprint(notes), len(notes) == 1 && strings.HasPrefix(notes[0], "new has no price"), true)
	w.account.SetRules(w.now, parse(t, "prices: [{model: new, input: 1, output: 1}]\n"+noRules))
	want(t, "after a reload", len(w.account.Unpriced(w.now)), 0)
}
