package llm

import (
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// cacheLifetime is how long a provider keeps a cached prompt by default, from its last use.
	cacheLifetime = 5 * time.Minute
	// A prompt is known by its first few passages, which other sessions share, and by its last, which its next turn
	// has.
	shortestPassage             = 256
	firstPassages, lastPassages = 8, 24
)

// A passage is one long text of a prompt, known by its start.
type passage struct {
	hash uint64
	// end is the prompt's rough size up to its end.
	end float64
}

func (p *Prompt) addPassage(value scalar) {
	if len(p.passages) == firstPassages+lastPassages {
		p.passages = slices.Delete(p.passages, firstPassages, firstPassages+1)
	}
	p.passages = append(p.passages, passage{xxhash.Sum64(value.head), p.roughTokens()})
}

type passageKey struct {
	key, hash uint64
	model     string
}

// A cachedPart is what the provider's cache held, up to one passage, after the last prompt that had it.
type cachedPart struct {
	tokens float64
	// ratio compares that prompt's tokens with its rough size.
	ratio float64
	until time.Time
}

// A promptCache foresees what the provider will read from its cache. It takes no view on which parts of a prompt must
// stay the same: it expects a hit wherever a passage comes again, until an agent's answers show that to be wrong.
type promptCache struct {
	parts recent[passageKey, cachedPart]
	// misses counts the hits in a row that were expected and did not come.
	misses recent[class, int]
}

// mostMisses allows for one prompt that the provider dropped early.
const mostMisses = 2

// find returns the longest part of a prompt that has been cached.
func (pc *promptCache) find(c *call, now time.Time) (part cachedPart, found bool) {
	for _, p := range slices.Backward(c.passages) {
		if part = pc.parts.get(passageKey{c.key, p.hash, c.Model}); now.Before(part.until) {
			return part, true
		}
	}
	return cachedPart{}, false
}

func (pc *promptCache) trusted(c *call) bool {
	return pc.misses.get(class{agent: c.agent, model: c.Model}) < mostMisses
}

func (pc *promptCache) learn(c *call, t event.Tokens, ratio float64, now time.Time) {
	if expected, found := pc.find(c, now); found {
		agent := class{agent: c.agent, model: c.Model}
		misses := pc.misses.get(agent) + 1
		if float64(t.CacheRead) >= expected.tokens/2 {
			misses = 0
		}
		pc.misses.set(agent, misses)
	}
	held := float64(t.Prompt() - t.Input)
	if held == 0 {
		return
	}
	for i, p := range c.passages {
		part := cachedPart{tokens: held, ratio: ratio, until: now.Add(max(c.cacheFor, cacheLifetime))}
		if i < len(c.passages)-1 {
			part.tokens = min(held, p.end*ratio)
		}
		pc.parts.set(passageKey{c.key, p.hash, c.Model}, part)
	}
}
