package llm

import (
	"slices"
	"sync"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Pool is one of a model's buckets. Scope names the workspace or project, if it is not the organisation's.
type Pool struct {
	Unit  pools.Unit
	Scope string
}

func (p Pool) String() string {
	if p.Scope == "" {
		return string(p.Unit)
	}
	return string(p.Unit) + ":" + p.Scope
}

// counted are the pools that every call is reported under, limited or not. It is listed under the first.
var counted = []Pool{{Unit: pools.Requests}, {Unit: pools.InputTokens}, {Unit: pools.OutputTokens}}

type keyAndModel struct {
	key   uint64
	model string
}

// A family is the models that share their buckets: versions of one class, or an alias and its dated name.
type family struct {
	first string
	// shared says that a second model has been answered for.
	shared bool
}

// A catalogue learns which resources a call draws on. It is safe for concurrent use.
//
// Spending is always counted under the model that the request names. While that is the only one of its family in
// use, the same resources carry the limits. From then on the family's do, so that two names cannot spend one
// bucket twice.
type catalogue struct {
	mu       sync.Mutex
	limited  recent[keyAndModel, []Pool]
	families recent[string, family]
}

// learn notes the pools that an answer showed limits for, and returns what their resources' names begin with.
func (l *catalogue) learn(c *call, limited []Pool) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	// An answer may leave out a header that the last one had.
	key := keyAndModel{c.key, c.Model}
	known := slices.DeleteFunc(slices.Clone(l.limited.get(key)), func(p Pool) bool { return p.Scope != "" || slices.Contains(limited, p) })
	l.limited.set(key, append(known, limited...))

	f := l.families.get(c.family)
	if f.first == "" {
		f.first = c.Model
	}
	f.shared = f.shared || f.first != c.Model
	l.families.set(c.family, f)
	return f.prefix(c)
}

func (f family) prefix(c *call) string {
	if f.shared {
		return pools.OfModel(c.family, "shared_")
	}
	return pools.OfModel(c.Model, "")
}

// draws gives each pool of a call its amount. usual are the pools taken to be limited until an answer tells.
func (l *catalogue) draws(c *call, usual []Pool, amounts map[pools.Unit]float64) (draws []event.Draw) {
	l.mu.Lock()
	limited := l.limited.get(keyAndModel{c.key, c.Model})
	prefix := l.families.get(c.family).prefix(c)
	l.mu.Unlock()
	add := func(prefix string, p Pool) {
		if draw := (event.Draw{Pool: prefix + p.String(), Units: amounts[p.Unit]}); !slices.Contains(draws, draw) {
			draws = append(draws, draw)
		}
	}
	for _, p := range slices.Concat(counted, usual) {
		add(pools.OfModel(c.Model, ""), p)
	}
	for _, p := range limited {
		add(prefix, p)
	}
	return draws
}
