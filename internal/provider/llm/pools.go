package llm

import (
	"cmp"
	"net/http"
	"slices"
	"sync"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Pool is one of a model's buckets. Scope names the workspace, project or tier, if it is not the organisation's.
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

// longContext is the size of prompt from which providers have had limits apart.
const longContext = 200000

// A variant is calls that meet the same buckets.
type variant struct {
	key   uint64
	model string
	// mode is the tier, or else long for a long context; empty for a plain call.
	mode string
}

func (c *call) variant() variant {
	v := variant{c.key, c.Model, c.Tier}
	if v.mode == "" && c.roughTokens()+c.carried > longContext {
		v.mode = "long"
	}
	return v
}

// A bucketKey names one bucket of an owner's, as the answers for one model show it.
type bucketKey struct {
	owner, model string
	Pool
}

type boundKey struct {
	model, route string
	unit         pools.Unit
}

// A catalogue learns which resources a call draws on, and how. It is safe for concurrent use.
//
// Spending is always counted under the model that the request names. While that is the only one of its family in
// use, the same resources carry the limits. From then on the family's do, so that two names cannot spend one
// bucket twice.
type catalogue struct {
	mu       sync.Mutex
	limited  recent[variant, []Pool]
	last     recent[bucketKey, sighting]
	families families
	// bounds says whether max_tokens is charged, where answers have shown it.
	bounds recent[boundKey, *bool]
}

// learn takes in the buckets of an answer, and gives each its scope and its resource.
func (l *catalogue) learn(c *call, buckets []Bucket, at moment, status int, expected amounts) {
	if len(buckets) == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	shown := make([]Pool, len(buckets))
	seen := make([]sighting, len(buckets))
	for i := range buckets {
		b := &buckets[i]
		b.Scope = cmp.Or(cleanName(b.Scope), l.scopeOf(c, b))
		shown[i] = b.Pool
		seen[i] = sighting{*b, at, c.holder.workspace, expected[b.Unit].units}
	}
	if status < http.StatusMultipleChoices {
		l.families.compare(c, seen, &l.last)
	}
	prefix := l.families.use(c.Model)
	for i := range buckets {
		key := bucketKey{c.holder.owner, c.Model, shown[i]}
		l.learnBound(c, seen[i], l.last.get(key), status)
		l.last.set(key, seen[i])
		buckets[i].Resource = prefix + shown[i].String()
	}
	// An answer may leave out a header that the last one had.
	known := slices.DeleteFunc(slices.Clone(l.limited.get(c.variant())), func(p Pool) bool {
		return p.Scope != "" || slices.Contains(shown, p)
	})
	l.limited.set(c.variant(), append(known, shown...))
}

// scopeOf recognises a bucket that is not the organisation's, though its headers are: it has another limit than the
// one that plain calls are shown, or a lower one than another workspace is.
func (l *catalogue) scopeOf(c *call, b *Bucket) string {
	usual := l.last.get(bucketKey{c.holder.owner, c.Model, Pool{Unit: b.Unit}})
	switch mode := c.variant().mode; {
	case usual.Limit == 0 || usual.Limit == b.Limit:
	case mode != "":
		return mode
	case b.Limit < usual.Limit && c.holder.workspace != usual.workspace:
		return c.holder.workspace
	}
	return ""
}

// chargesBound reports whether the call's max_tokens is taken from a bucket as it is admitted.
func (l *catalogue) chargesBound(c *call, unit pools.Unit) bool {
	if c.MaxTokens == 0 {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if learnt := l.bounds.get(boundKey{c.Model, c.Endpoint.Route, unit}); learnt != nil {
		return *learnt
	}
	return c.Endpoint.ChargesBound && unit == pools.Tokens
}

// learnBound sees whether a bucket has fallen by the call's max_tokens.
func (l *catalogue) learnBound(c *call, now, before sighting, status int) {
	const tolerance = 0.1
	slack := tolerance*c.MaxTokens + 2*now.Rounding
	if now.Unit != pools.Tokens && now.Unit != pools.OutputTokens || c.MaxTokens <= slack {
		return
	}
	fall := now.mostBefore(before) - now.Remaining
	served := status < http.StatusMultipleChoices
	var charged bool
	switch {
	case served && fall < c.MaxTokens-slack:
	case now.Unit == pools.OutputTokens:
		// A long answer takes as much, so only a refusal shows it: there was room for the answer, but not for the
		// bound.
		if status != http.StatusTooManyRequests || !now.refusedFor(c.MaxTokens) {
			return
		}
		charged = true
	case served && fall <= c.MaxTokens+slack+c.roughTokens() && now.expected < c.MaxTokens-slack,
		status == http.StatusTooManyRequests && now.refusedFor(c.MaxTokens):
		charged = true
	default:
		return
	}
	l.bounds.set(boundKey{c.Model, c.Endpoint.Route, now.Unit}, &charged)
}

// tooLarge reports whether so much input is more than a full bucket of the call's holds.
func (l *catalogue) tooLarge(c *call, input float64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(l.limited.get(c.variant()), func(p Pool) bool {
		limit := l.last.get(bucketKey{c.holder.owner, c.Model, p}).Limit
		return (p.Unit == pools.InputTokens || p.Unit == pools.Tokens) && limit > 0 && input > limit
	})
}

// draws gives each pool of a call its amount. usual are the pools taken to be limited until an answer tells.
func (l *catalogue) draws(c *call, usual []Pool, taken amounts) (draws []event.Draw) {
	l.mu.Lock()
	limited := l.limited.get(c.variant())
	prefix := l.families.prefix(c.Model)
	l.mu.Unlock()
	add := func(prefix string, p Pool) {
		draw := event.Draw{Pool: prefix + p.String(), Units: taken[p.Unit].units, Margin: taken[p.Unit].margin}
		if !slices.Contains(draws, draw) {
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
