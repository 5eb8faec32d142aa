package arbiter

import (
	"math"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// model returns a request that is guessed to take so many tokens.
func model(agent string, tokens float64) event.Intent {
	in := patient(agent)
	in.Resource, in.Draws = "m/requests", map[string]float64{"m/requests": 1, "m/tokens": tokens}
	return in
}

// A models provider has a bucket of 6,000 tokens a minute, and none for requests.
type models struct {
	*world
	level float64
	at    time.Time
	// tokens is what each request really takes.
	tokens float64
	spent  map[string]float64
}

func newModels(t *testing.T, rules string, tokens float64) *models {
	w := newWorld(t, rules, 0)
	w.account.opts.Pools = pools.Models{}
	return &models{world: w, tokens: tokens, spent: map[string]float64{}}
}

func (m *models) answer() {
	for len(m.flying) > 0 {
		in := m.take()
		if m.level, m.at = min(6000, m.level+100*m.now.Sub(m.at).Seconds())-m.tokens, m.now; m.level < 0 {
			m.t.Fatalf("the provider would refuse %s at %v", in.Agent, m.now)
		}
		m.spent[in.Agent] += m.tokens
		m.account.Observe(m.now, in, event.Usage{Status: 200}, []event.Limits{{Resource: "m/tokens", Limit: 6000, Remaining: math.Floor(m.level), Period: time.Minute}})
		m.account.Settle(m.now, in, event.Usage{Status: 200, Spent: map[string]float64{"m/requests": 1, "m/tokens": m.tokens}}, nil)
	}
}

func TestTheRefillIsSharedFairlyAndALightAgentStaysPrompt(t *testing.T) {
	m := newModels(t, defaultRules(t), 100)
	for round := range 600 {
		for agent, workers := range map[string]int{"few": 2, "many": 20} {
			for m.account.queue.heldBy[agent] < workers {
				m.submit(model(agent, 100))
				m.answer()
			}
		}
		if m.pass(time.Second, m.answer); round%20 == 19 {
			wantVerdict(t, m.verdict(m.submit(model("light", 100))), event.Approve, "")
			m.answer()
		}
	}
	if few, many := m.spent["few"], m.spent["many"]; few+many+m.spent["light"] < 60000 || min(few, many) < 0.8*max(few, many) {
		t.Fatalf("of a refill of 60,000: %v", m.spent)
	}
}

func TestAGuessAboveTheLimitOrACapStillGoesAndIsCorrected(t *testing.T) {
	m := newModels(t, `budgets: [{agent: a, pool: "*/tokens", cap: 100, per: 24h}]`+"\n"+noRules, 20)
	var last *event.Intent
	for range 6 {
		last = m.submit(model("a", 9000))
		m.answer()
		m.pass(2*time.Minute, m.answer)
	}
	want(t, "tokens", m.spent["a"], 100)
	wantVerdict(t, m.verdict(last), event.Deny, event.BudgetExhausted)
}

func TestRequestsOnSeveralPoolsAreRecovered(t *testing.T) {
	m := newModels(t, noRules, 500)
	m.submit(model("a", 500))
	m.answer()
	m.submit(model("a", 700))
	recovered := New(m.account.opts)
	for _, r := range m.records {
		recovered.Apply(&r)
	}
	recovered.Resume(m.now)
	want(t, "tokens left", recovered.state.Pools["m/tokens"].Level(m.now), 4800)
	want(t, "busy", recovered.Busy(), false)
}
