package arbiter

import (
	"flag"
	"math"
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/schema/event"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.checks": "200", "rapid.steps": "120"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

const chaosRules = `budgets: [{agent: a, cap: 40%}, {agent: b, reserve: 20%}, {workload: x, pool: search, cap: 10}]
secondary: {in_flight: 12, creations_per_minute: 10}
policies:
  - {id: fair, scope: global, type: soft, rules: [{name: r, condition: "risk.p_exhaustion > 0.05", action: shape}]}
  - {id: slow, scope: "agent:c", type: soft, rules: [{name: r, condition: "request.is_write", action: shape, params: {wait_seconds: 2}}]}
`

// chaos runs a world through steps in any order: requests reach GitHub late, and their answers come back later or never.
type chaos struct {
	*world
	rules    string
	answers  []answer
	declared []string
	// spentByA is what GitHub charged agent a in each window.
	spentByA map[time.Time]float64

	snapshot   []byte
	snapshotAt int // records that it covers
}

type answer struct {
	in     *event.Intent
	usage  event.Usage
	limits []event.Limits
}

func pick[T any](t *rapid.T, from *[]T) T {
	if len(*from) == 0 {
		t.Skip()
	}
	i := rapid.IntRange(0, len(*from)-1).Draw(t, "which")
	picked := (*from)[i]
	*from = slices.Delete(*from, i, i+1)
	return picked
}

func (c *chaos) ask(t *rapid.T) {
	in := event.Intent{
		Agent: rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "agent"), Workload: rapid.SampledFrom([]string{"x", "y"}).Draw(t, "workload"),
		Resource: rapid.SampledFrom([]string{"core", "core", "search"}).Draw(t, "resource"), Urgency: event.Urgency(rapid.IntRange(1, 3).Draw(t, "urgency")),
		Cost: float64(rapid.IntRange(1, 3).Draw(t, "cost")), MaxWait: time.Duration(rapid.IntRange(0, 70).Draw(t, "wait")) * time.Second,
		Write: rapid.Bool().Draw(t, "write"), Key: rapid.Uint64Range(0, 5).Draw(t, "key"),
	}
	if in.Creates = in.Write; len(c.declared) > 0 && in.Agent == "c" {
		in.Reservation = rapid.SampledFrom(c.declared).Draw(t, "reservation")
	}
	for range rapid.IntRange(1, 8).Draw(t, "times") {
		c.submit(in)
	}
}

func (c *chaos) arrive(in *event.Intent) answer {
	u, limits := c.charge(in.Resource, in.Cost)
	if in.Agent == "a" && in.Resource == "core" {
		c.spentByA[limits[0].Reset] += u.Cost
	}
	return answer{in, u, limits}
}

// flush lands everything. The network does not hold a request for seconds, so long pauses begin with it.
func (c *chaos) flush() {
	for len(c.flying)+len(c.answers) > 0 {
		for len(c.flying) > 0 {
			c.answers = append(c.answers, c.arrive(c.take()))
		}
		last := c.answers[len(c.answers)-1]
		c.answers = c.answers[:len(c.answers)-1]
		c.account.Settle(c.now, last.in, last.usage, last.limits)
	}
}

func (c *chaos) recovered(t *rapid.T) *Account {
	fresh := New(Options{Owner: "ada", Rules: parse(t, c.rules), Pools: github.Pools, Emit: c.record})
	if c.snapshot != nil {
		if err := fresh.Restore(c.snapshot); err != nil {
			t.Fatal(err)
		}
	}
	for _, r := range c.records[c.snapshotAt:] {
		fresh.Apply(&r)
	}
	return fresh
}

func (c *chaos) state(t *rapid.T, a *Account) []byte {
	state, err := a.Snapshot(c.now)
	if err != nil {
		t.Fatal(err)
	}
	return state
}

func runChaos(t *rapid.T, more map[string]func(*chaos, *rapid.T)) *chaos {
	c := &chaos{rules: rapid.SampledFrom([]string{noRules, chaosRules}).Draw(t, "rules"), spentByA: map[time.Time]float64{}}
	c.world = newWorld(t, c.rules, float64(rapid.IntRange(20, 80).Draw(t, "limit")))
	c.counters["core"].length = time.Duration(rapid.IntRange(10, 100).Draw(t, "window")) * time.Second
	c.skew = time.Duration(rapid.IntRange(-200_000, 200_000).Draw(t, "skew")) * time.Millisecond
	c.charge("core", float64(rapid.IntRange(0, 20).Draw(t, "spent before")))
	c.poll()
	steps := map[string]func(*rapid.T){
		"ask":    c.ask,
		"arrive": func(t *rapid.T) { c.answers = append(c.answers, c.arrive(pick(t, &c.flying))) },
		"answer": func(t *rapid.T) {
			a := pick(t, &c.answers)
			c.account.Settle(c.now, a.in, a.usage, a.limits)
		},
		"lose": func(t *rapid.T) {
			a := pick(t, &c.answers)
			c.account.Settle(c.now, a.in, event.Usage{Outcome: event.Abandoned, Cost: a.in.Cost}, nil)
		},
		"cancel": func(t *rapid.T) { c.account.Cancel(c.now, pick(t, new(sortedKeys(c.account.queue.waiters)))) },
		"declare": func(t *rapid.T) {
			in, _ := c.declare("c", float64(rapid.IntRange(1, 10).Draw(t, "cost")), map[string]float64{"core": 2, "search": 1})
			c.declared = append(c.declared, in.ID)
		},
		"close": func(t *rapid.T) { c.account.Close(c.now, pick(t, &c.declared), 0) },
		"poll":  func(*rapid.T) { c.poll() },
		"blink": func(t *rapid.T) { c.pass(time.Duration(rapid.IntRange(1, 40).Draw(t, "ms")) * time.Millisecond) },
		"pause": func(t *rapid.T) {
			c.flush()
			c.pass(time.Duration(rapid.IntRange(100, 40_000).Draw(t, "ms"))*time.Millisecond, c.flush)
		},
		"snapshot": func(t *rapid.T) { c.snapshot, c.snapshotAt = c.state(t, c.account), len(c.records) },
	}
	for name, step := range more {
		steps[name] = func(t *rapid.T) { step(c, t) }
	}
	t.Repeat(steps)
	return c
}

func TestNoOrderOfEventsOverspends(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := runChaos(t, map[string]func(*chaos, *rapid.T){"crash": func(c *chaos, t *rapid.T) {
			for len(c.flying) > 0 {
				c.arrive(c.take())
			}
			c.answers, c.account = nil, c.recovered(t)
			c.now = c.now.Add(time.Millisecond)
			c.account.Resume(c.now)
		}})
		c.flush()
		if c.refused > 0 {
			t.Fatalf("GitHub refused %d requests", c.refused)
		}
		for reset, spent := range c.spentByA {
			if c.rules == chaosRules && spent > 0.4*c.counters["core"].limit {
				t.Fatalf("a capped agent spent %v of %v in the window that ends at %v", spent, c.counters["core"].limit, reset)
			}
		}
	})
}

func TestReplayingTheRecordsGivesTheLiveState(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := runChaos(t, nil)
		if live, replayed := c.state(t, c.account), c.state(t, c.recovered(t)); string(live) != string(replayed) {
			t.Fatalf("live:\n%s\nreplayed:\n%s", live, replayed)
		}
	})
}

func TestEveryIntentEndsInTimeAndLeavesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := runChaos(t, nil)
		c.flush()
		c.pass(10*time.Minute, c.flush)
		a := c.account
		if len(c.verdicts) != c.intents || a.Busy() || len(a.queue.lines)+len(a.queue.gates)+len(a.queue.alarms) > 0 {
			t.Fatalf("%d verdicts for %d intents; busy %v; %d lines, %d gates", len(c.verdicts), c.intents, a.Busy(), len(a.queue.lines), len(a.queue.gates))
		}
		for _, r := range c.events(event.IntentDecided) {
			if v := r.Verdict; v.Wait > r.Intent.MaxWait+answerPatience+lateness || math.IsNaN(v.Risk) {
				t.Fatalf("%+v got %+v", r.Intent, v)
			}
		}
		if spent := c.outside(); spent > 0 {
			t.Fatalf("%v of our own spending was put down to outside use", spent)
		}
	})
}
