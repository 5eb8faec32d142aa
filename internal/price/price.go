// Package price says what a model call costs, in whole billionths of a dollar. It has no clock and does no I/O.
package price

import (
	"cmp"
	"fmt"
	"math/big"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	perTokens   = 1_000_000
	perSearches = 1_000
	whole       = 100 // percent
	// most bounds the price of one call, so that no count in an answer can overflow a sum.
	most = 100_000 * event.Dollar
)

// Rates are for a million tokens, and for a thousand searches.
type Rates struct {
	Input        event.USD `json:"input"`
	CacheRead    event.USD `json:"cache_read"`
	CacheWrite   event.USD `json:"cache_write"`
	CacheWrite1h event.USD `json:"cache_write_1h"`
	Output       event.USD `json:"output"`
	WebSearches  event.USD `json:"web_searches"`
}

// An Entry is a price from the policy file.
type Entry struct {
	// Model and Tier are in lower case. With no Tier, the entry is for all.
	Model  text.Glob `json:"model"`
	Tier   string    `json:"tier,omitempty"`
	Input  event.USD `json:"input"`
	Output event.USD `json:"output"`
	// A price of the cache that is nil keeps the model's built-in ratio to Input, or else equals Input.
	CacheRead    *event.USD `json:"cache_read,omitempty"`
	CacheWrite   *event.USD `json:"cache_write,omitempty"`
	CacheWrite1h *event.USD `json:"cache_write_1h,omitempty"`
	WebSearches  *event.USD `json:"web_searches,omitempty"`
}

// A List holds the entries that outrank the built-in prices. The first that matches counts. It may be nil.
type List []Entry

// Of prices what a call used.
func (l List) Of(now time.Time, call *event.ModelCall, use *event.ModelUse) event.Price {
	p := builtIn().provider(call.Provider)
	rates, ofTier, known := l.rates(now, p, call.Name, use)
	percent := cmp.Or(p.Surcharges[use.Region], whole)
	if !ofTier {
		percent = percent * cmp.Or(p.Surcharges[use.Tier], whole) / whole
	}
	tokens := rates.tokens(use.Tokens, percent)
	uncached := rates.tokens(event.Tokens{Input: use.Prompt(), Output: use.Output}, percent)
	searches := share(product(use.WebSearches, rates.WebSearches), 1, perSearches)
	return event.Price{USD: tokens + searches, CacheSaved: uncached - tokens, Guessed: !known}
}

// rates looks in the list and then in the table, for the model that answered and then for the one that was asked for.
// ofTier says that they are those of an entry for this very tier.
func (l List) rates(now time.Time, p *provider, asked string, use *event.ModelUse) (r Rates, ofTier, known bool) {
	names := []string{strings.ToLower(asked)}
	if use.Model != "" {
		names = []string{strings.ToLower(use.Model), names[0]}
	}
	var m *model
	for i := 0; m == nil && i < len(names); i++ {
		m = p.find(names[i])
	}
	listed := cmp.Or(m, p.dearest).rates(now, use.Tier, use.Prompt())
	for _, name := range names {
		if e := l.find(name, use.Tier); e != nil && m == nil {
			return e.rates(Rates{WebSearches: listed.WebSearches}), e.Tier != "", true
		} else if e != nil {
			return e.rates(listed), e.Tier != "", true
		}
	}
	return listed, false, m != nil
}

// find prefers an entry for the tier to one for all.
func (l List) find(name, tier string) *Entry {
	for _, wanted := range [...]string{tier, ""} {
		for i := range l {
			if l[i].Tier == wanted && l[i].Model.Matches(name) {
				return &l[i]
			}
		}
	}
	return nil
}

// rates fills in what the entry leaves out.
func (e *Entry) rates(listed Rates) Rates {
	cache := func(given *event.USD, usual event.USD) event.USD {
		switch {
		case given != nil:
			return *given
		case listed.Input == 0:
			return e.Input
		}
		return share(product(int64(usual), e.Input), 1, int64(listed.Input))
	}
	r := Rates{
		Input: e.Input, Output: e.Output, WebSearches: *cmp.Or(e.WebSearches, &listed.WebSearches),
		CacheRead: cache(e.CacheRead, listed.CacheRead), CacheWrite: cache(e.CacheWrite, listed.CacheWrite),
	}
	r.CacheWrite1h = cache(e.CacheWrite1h, listed.CacheWrite1h)
	if e.CacheWrite1h == nil {
		r.CacheWrite1h = max(r.CacheWrite1h, r.CacheWrite)
	}
	return r
}

// Bound is the most that a call can cost.
func (l List) Bound(now time.Time, call *event.ModelCall) event.USD {
	return max(l.Of(now, call, &call.Most).USD, l.Of(now, call, &call.Likely).USD)
}

// Unpriced says what becomes of a model that has no price.
func Unpriced(provider, model string) string {
	t := builtIn()
	return fmt.Sprintf("%s has no price in the table of %s, so it counts as %s; add it to `prices` in the policy file",
		model, t.Taken, t.provider(provider).Dearest)
}

func (r Rates) tokens(t event.Tokens, percent int64) event.USD {
	sum := product(t.Input, r.Input)
	sum.Add(sum, product(t.CacheRead, r.CacheRead))
	sum.Add(sum, product(t.CacheWrite, r.CacheWrite))
	sum.Add(sum, product(t.CacheWrite1h, r.CacheWrite1h))
	sum.Add(sum, product(t.Output, r.Output))
	return share(sum, percent, whole*perTokens)
}

func product(count int64, rate event.USD) *big.Int {
	n := big.NewInt(max(0, count))
	return n.Mul(n, big.NewInt(int64(rate)))
}

// share is n × times ÷ by, rounded up so that nothing is free by rounding. It overwrites n.
func share(n *big.Int, times, by int64) event.USD {
	n.Mul(n, big.NewInt(times))
	n.Add(n, big.NewInt(by-1))
	n.Quo(n, big.NewInt(by))
	if !n.IsInt64() {
		return most
	}
	return min(event.USD(n.Int64()), most)
}
