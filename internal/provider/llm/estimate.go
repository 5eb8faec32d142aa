package llm

import (
	"cmp"
	"math"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// An agent's first call is put low, so that a light agent does not wait for room that it will not use. Each further
// one that comes before any answer is put higher, so that a flood does not overdraw the bucket unseen.
const firstOutput, outputStep, mostGuessed = 256, 1024, 4096

// An estimate is a call's tokens, put a little high. What is not used is refunded.
type estimate struct {
	// cached is a part of prompt.
	prompt, cached, output float64
	// leastInput and leastOutput are what the limits may count if all goes well.
	leastInput, leastOutput float64
}

// An average follows a series, as TCP follows round-trip times. Its zero value has seen nothing.
type average struct {
	mean, deviation float64
	samples         int
}

func (a average) with(x float64) average {
	if a.samples == 0 {
		return average{mean: x, samples: 1}
	}
	const gain = 0.25
	return average{a.mean + gain*(x-a.mean), a.deviation + gain*(math.Abs(x-a.mean)-a.deviation), a.samples + 1}
}

// high is a value that few samples exceed, or the guess if there were none.
func (a average) high(guess float64) float64 {
	if a.samples == 0 {
		return guess
	}
	return a.mean + 2*a.deviation
}

// low is a value that few samples fall below, or the guess if there were too few to tell.
func (a average) low(guess float64) float64 {
	const enough = 3
	if a.samples < enough {
		return guess
	}
	return max(0, a.mean-2*a.deviation)
}

// A class holds calls that should cost alike. Sizes within a factor of four share one, since a fixed overhead
// makes a short prompt's tokens to the byte no guide to a long one's.
type class struct {
	agent, model string
	size         int
}

func classOf(agent, model string, size float64) class {
	return class{agent, model, int(math.Log2(size+1)) / 2}
}

// An estimator prices calls by the answers to earlier ones. It is safe for concurrent use.
type estimator struct {
	mu sync.Mutex
	// ratios compares a prompt's tokens with its rough size, for each agent and for all.
	ratios  recent[class, average]
	outputs recent[class, average]
	cache   promptCache
	// guessed counts the calls of each class.
	guessed recent[class, float64]
}

// guessOutput returns what a new call's output is put at for as long as its class has had no answer.
func (e *estimator) guessOutput(c *call) float64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	class := classOf(c.agent, c.Model, c.MaxTokens)
	earlier := e.guessed.get(class)
	e.guessed.set(class, earlier+1)
	if earlier == 0 {
		return firstOutput
	}
	return min(earlier*outputStep, mostGuessed)
}

func (e *estimator) estimate(c *call, now time.Time) estimate {
	e.mu.Lock()
	defer e.mu.Unlock()
	est := e.input(c, now)
	if !c.Endpoint.NoOutput {
		output := e.outputs.get(classOf(c.agent, c.Model, c.MaxTokens))
		est.output = math.Round(c.capped(output.high(c.guessedOutput)))
		est.leastOutput = min(output.low(0), est.output)
	}
	return est
}

func (e *estimator) input(c *call, now time.Time) estimate {
	size := c.roughTokens()
	if part, found := e.cache.find(c, now); found && e.cache.trusted(c) {
		est := estimate{prompt: math.Round(size*part.ratio + c.carried)}
		est.cached = math.Round(min(part.tokens, est.prompt))
		if !c.freeCacheReads {
			est.leastInput = est.prompt
		}
		return est
	}
	ratio := cmp.Or(e.ratios.get(classOf(c.agent, c.Model, size)), e.ratios.get(classOf("", c.Model, size)))
	est := estimate{prompt: math.Round(size*ratio.high(1) + c.carried)}
	// A prompt that asks for the cache may have been put there before we watched.
	if mayBeCached := c.freeCacheReads && c.cacheFor > 0 && e.cache.trusted(c); !mayBeCached {
		const sparse = 0.5
		est.leastInput = size*ratio.low(min(sparse, ratio.high(1))) + c.carried
	}
	return est
}

// learnInput takes in the tokens of a prompt.
func (e *estimator) learnInput(c *call, t event.Tokens, now time.Time) {
	if c.follows != 0 {
		return // most of them came from elsewhere than the request
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	size := c.roughTokens()
	ratio := float64(t.Prompt()) / size
	for _, agent := range [...]string{c.agent, ""} {
		class := classOf(agent, c.Model, size)
		e.ratios.set(class, e.ratios.get(class).with(ratio))
	}
	e.cache.learn(c, t, ratio, now)
}

func (e *estimator) learnOutput(c *call, output float64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	class := classOf(c.agent, c.Model, c.MaxTokens)
	e.outputs.set(class, e.outputs.get(class).with(output))
}

func (p *Prompt) capped(output float64) float64 {
	if p.MaxTokens > 0 {
		return min(output, p.MaxTokens)
	}
	return output
}
