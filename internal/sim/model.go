package sim

import (
	"math"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// The resources of the simulated model.
const (
	modelRequests = "model/requests"
	modelInput    = "model/input_tokens"
	modelOutput   = "model/output_tokens"
)

// tokenRounding follows from tokens being stated to the nearest thousand.
const tokenRounding = 500

// A modelServer is a provider of one model that behaves as Anthropic documents: it takes a request and its input at
// once, and the output as that is generated.
type modelServer struct {
	sim     *simulation
	buckets []*bucket
	// spent sums what was taken from each resource in the scored windows.
	spent map[string]float64
}

func newModelServer(m *simulation) *modelServer {
	v, limits := &modelServer{sim: m, spent: map[string]float64{}}, m.scenario.Model
	for _, b := range []bucket{
		{resource: modelRequests, limit: limits.Requests},
		{resource: modelInput, limit: limits.InputTokens, rounding: tokenRounding},
		{resource: modelOutput, limit: limits.OutputTokens, rounding: tokenRounding},
	} {
		if b.level, b.period, b.at = b.limit, m.scenario.Window, m.now; b.limit > 0 {
			v.buckets = append(v.buckets, &b)
		}
	}
	return v
}

// tokens is the size of a call to a model.
type tokens struct{ input, output float64 }

// drawTokens gives a call from half to one and a half times the agent's usual size.
func drawTokens(a *agent) tokens {
	around := func(usual int) float64 { return math.Ceil(float64(usual) * (0.5 + a.random.Float64())) }
	return tokens{around(a.InputTokens), around(a.OutputTokens)}
}

// estimate stands in for the proxy's, which once it has seen some answers is a little above the input, and near the
// most that the output comes to.
func (t tokens) estimate(a *agent) map[string]float64 {
	return map[string]float64{modelRequests: 1, modelInput: math.Ceil(1.1 * t.input),
		modelOutput: 1.5 * float64(a.OutputTokens)}
}

func (v *modelServer) answer(c *call) (event.Usage, []event.Limits) {
	upFront := map[string]float64{modelRequests: 1, modelInput: c.tokens.input, modelOutput: min(1, c.tokens.output)}
	u, limits := charge(v.sim.now, v.buckets, upFront)
	if u.Refusal != 0 {
		return u, limits
	}
	for resource, units := range upFront {
		v.count(resource, units)
	}
	v.generate(c.tokens.output-upFront[modelOutput], c.job.agent.Stream)
	u.Spent = map[string]float64{modelRequests: 1, modelInput: c.tokens.input, modelOutput: c.tokens.output}
	return u, limits
}

// generate takes output evenly over the length of its stream.
func (v *modelServer) generate(output float64, length time.Duration) {
	const steps = 8
	last := v.buckets[len(v.buckets)-1]
	step := func() {
		last.take(v.sim.now, output/steps)
		v.count(modelOutput, output/steps)
	}
	for i := 1; i <= steps && last.resource == modelOutput; i++ {
		v.sim.after(length*time.Duration(i)/steps, step)
	}
}

func (v *modelServer) count(resource string, units float64) {
	if now := v.sim.now; !now.Before(v.sim.scoredFrom) && !v.over(now) {
		v.spent[resource] += units
	}
}

func (v *modelServer) finish() {}

func (v *modelServer) over(then time.Time) bool {
	return then.Sub(v.sim.start) >= time.Duration(v.sim.scenario.Windows)*v.sim.scenario.Window
}

// used is the share of its refill that the most used bucket gave out. A bucket that began full can give more than 1.
func (v *modelServer) used() (most float64) {
	for _, b := range v.buckets {
		most = max(most, v.spent[b.resource]/b.limit/float64(v.sim.scenario.Windows-v.sim.scenario.Warmup))
	}
	return most
}
