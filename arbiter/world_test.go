package arbiter

import (
	"cmp"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const noRules = "policies: []\n"

// tester is what testing.T and rapid.T share.
type tester interface {
	Helper()
	Fatalf(string, ...any)
}

// A world is an account, a clock, and GitHub's counters.
type world struct {
	t        tester
	now      time.Time
	account  *Account
	records  []event.Record
	verdicts map[string]*event.Verdict
	counters map[string]*counter
	skew     time.Duration
	refused  int
	intents  int
	// flying holds the admitted requests that have not been answered, oldest first.
	flying []*event.Intent
}

type counter struct {
	limit, used float64
	length      time.Duration
	reset       time.Time
}

func parse(t tester, text string) *policy.Set {
	t.Helper()
	rules, err := policy.Parse("test.yaml", []byte(text))
	if err != nil {
		t.Fatalf("%v", err)
	}
	return rules
}

func defaultRules(t tester) string {
	text, err := os.ReadFile("../policies.yaml")
	if err != nil {
		t.Fatalf("%v", err)
	}
	return string(text)
}

func rule(scope, condition, action string) string {
	return fmt.Sprintf("policies: [{id: p, scope: %q, type: hard, rules: [{name: r, condition: %q, action: %s}]}]\n", scope, condition, action)
}

func newWorld(t tester, rules string, coreLimit float64) *world {
	w := &world{t: t, now: time.Date(2030, 1, 7, 10, 0, 0, 0, time.UTC), verdicts: map[string]*event.Verdict{}, counters: map[string]*counter{
		"core": {limit: coreLimit, length: time.Hour}, "graphql": {limit: 5000, length: time.Hour}, "search": {limit: 30, length: time.Minute},
	}}
	w.account = New(Options{Owner: "ada", Rules: parse(t, rules), Pools: github.Pools, Emit: w.record})
	return w
}

func (w *world) record(r *event.Record) {
	w.records = append(w.records, *r)
	if !r.Types.Has(event.IntentDecided) {
		return
	}
	if w.verdicts[r.Intent.ID] != nil {
		w.t.Fatalf("intent %s got two verdicts", r.Intent.ID)
	}
	if w.verdicts[r.Intent.ID] = r.Verdict; r.Verdict.Sends() && !r.Intent.Declared {
		w.flying = append(w.flying, r.Intent)
	}
}

// submit fills in what an intent leaves out.
func (w *world) submit(in event.Intent) *event.Intent {
	w.intents++
	in.ID, in.Owner = fmt.Sprint("i", w.intents), "ada"
	in.Agent, in.Identity, in.Workload = cmp.Or(in.Agent, "a"), cmp.Or(in.Identity, "pat:1"), cmp.Or(in.Workload, "w")
	in.Resource, in.Scope, in.Urgency = cmp.Or(in.Resource, "core"), cmp.Or(in.Scope, "global"), cmp.Or(in.Urgency, event.Normal)
	in.Cost, in.Path = cmp.Or(in.Cost, 1), cmp.Or(in.Path, "/"+in.ID)
	if in.Declared {
		in.Lifetime, in.MaxWait = cmp.Or(in.Lifetime, 5*time.Minute), time.Minute
	}
	w.account.Submit(w.now, &in)
	return &in
}

func (w *world) verdict(in *event.Intent) *event.Verdict { return w.verdicts[in.ID] }

// call submits an intent, has GitHub answer all that is in flight, and returns the verdict: nil while it is held.
func (w *world) call(in event.Intent) *event.Verdict {
	submitted := w.submit(in)
	w.answerAll()
	return w.verdict(submitted)
}

// flood makes n calls and counts those that were sent.
func (w *world) flood(n int, in event.Intent) (sent int) {
	for range n {
		if v := w.call(in); v != nil && v.Sends() {
			sent++
		}
	}
	return sent
}

func (w *world) declare(agent string, cost float64, draws map[string]float64) (*event.Intent, *event.Verdict) {
	in := w.submit(event.Intent{Agent: agent, Declared: true, Cost: cost, Draws: draws})
	return in, w.verdict(in)
}

func (w *world) date() time.Time { return w.now.Add(w.skew).Truncate(time.Second) }

// charge is GitHub receiving a request.
func (w *world) charge(resource string, cost float64) (event.Usage, []event.Limits) {
	c, u := w.counters[resource], event.Usage{Status: 200, Cost: cost, Date: w.date()}
	if c.used == 0 || u.Date.After(c.reset) {
		c.used, c.reset = 0, u.Date.Add(c.length)
	}
	if c.used+cost > c.limit {
		w.refused++
		u.Status, u.Cost, u.Refusal, u.Covers = 403, 0, event.RefusedQuota, event.CoversPool
	}
	c.used += u.Cost
	return u, []event.Limits{{Resource: resource, Limit: c.limit, Remaining: c.limit - c.used, Reset: c.reset}}
}

// take removes the oldest request in flight, for a test to answer as it likes.
func (w *world) take() *event.Intent {
	w.t.Helper()
	if len(w.flying) == 0 {
		w.t.Fatalf("nothing is in flight")
	}
	in := w.flying[0]
	w.flying = w.flying[1:]
	return in
}

func (w *world) answerOne() {
	in := w.take()
	u, limits := w.charge(in.Resource, in.Cost)
	w.account.Settle(w.now, in, u, limits)
}

func (w *world) answerAll() {
	for len(w.flying) > 0 {
		w.answerOne()
	}
}

// answerWith submits an intent and gives it an answer of the test's own.
func (w *world) answerWith(in event.Intent, u event.Usage, limits []event.Limits) {
	w.t.Helper()
	w.submit(in)
	u.Date = w.date()
	w.account.Settle(w.now, w.take(), u, limits)
}

func (w *world) poll() {
	var all []event.Limits
	for _, resource := range sortedKeys(w.counters) {
		_, limits := w.charge(resource, 0)
		all = append(all, limits...)
	}
	w.account.Polled(w.now, &event.Intent{Owner: "ada", Identity: "pat:1"}, w.date(), all)
}

// pass lets time go by, waking the account when it asks and calling then after each wake.
func (w *world) pass(d time.Duration, then ...func()) {
	end := w.now.Add(d)
	for wakes := 0; ; wakes++ {
		wake := w.account.Wake()
		if wake.IsZero() || wake.After(end) {
			break
		}
		if wakes > 1e6 {
			w.t.Fatalf("the account keeps asking to be woken at %v", wake)
		}
		w.now = times.Later(w.now, wake)
		w.account.Tick(w.now)
		for _, do := range then {
			do()
		}
	}
	w.now = end
	w.account.Tick(w.now)
}

func (w *world) events(types event.Type) (found []event.Record) {
	for _, r := range w.records {
		if r.Types.Has(types) {
			found = append(found, r)
		}
	}
	return found
}

// used is what an agent has on the books of the core pool.
func (w *world) used(agent string) float64 {
	var used float64
	for spender, tally := range w.account.state.Pools["core"].Spent {
		if spender.Agent == agent {
			used += tally.Used
		}
	}
	return used
}

func (w *world) outside() (sum float64) {
	for _, r := range w.events(event.UsageObserved) {
		if r.Intent.Agent == event.ExternalAgent {
			sum += r.Usage.Cost
		}
	}
	return sum
}

func wantVerdict(t *testing.T, v *event.Verdict, decision, reason string) {
	t.Helper()
	if v == nil {
		t.Fatalf("still held, want %s %s", decision, reason)
	}
	if v.Decision != decision || v.Reason != reason {
		t.Fatalf("got %s %s by %q, want %s %s", v.Decision, v.Reason, v.Rule, decision, reason)
	}
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
