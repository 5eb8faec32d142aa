package policy

import (
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/price"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// A price between 0 and this, for a million tokens, was probably meant for one.
const leastLikelyPrice = event.Cent / 10

func (r *reader) prices(list *yaml.Node) (prices price.List) {
	lines := map[[2]string]int{}
	for _, item := range r.list(list, "prices") {
		entry := r.mapping(item, "a price",
			"model", "tier", "input", "output", "cache_read", "cache_write", "cache_write_1h", "web_searches")
		for _, key := range [...]string{"model", "input", "output"} {
			r.require(entry, key)
		}
		e := price.Entry{
			Model: text.Glob(strings.ToLower(r.name(entry.get("model")))),
			Tier:  strings.ToLower(r.name(entry.get("tier"))),
			Input: r.dollars(entry.get("input")), Output: r.dollars(entry.get("output")),
			CacheRead:    r.optionalDollars(entry.get("cache_read")),
			CacheWrite:   r.optionalDollars(entry.get("cache_write")),
			CacheWrite1h: r.optionalDollars(entry.get("cache_write_1h")),
			WebSearches:  r.optionalDollars(entry.get("web_searches")),
		}
		id := [2]string{string(e.Model), e.Tier}
		if line, repeated := lines[id]; repeated && e.Model != "" {
			r.errorf(item, "model %s already has a price, on line %d; keep one of the two", quote(id[0]), line)
		}
		lines[id] = item.Line
		if e.Input > 0 && e.Input < leastLikelyPrice {
			r.warnf(item, "input is only $%s for a million tokens; if that is the price of one, multiply it",
				e.Input.Decimal())
		}
		prices = append(prices, e)
	}
	return prices
}

func (r *reader) dollars(f field) event.USD {
	written, ok := r.scalar(f)
	if !ok {
		return 0
	}
	usd, err := event.ParseUSD(written)
	if err != nil {
		r.errorf(f.node, "%s %v", f.key, err)
	}
	return usd
}

func (r *reader) optionalDollars(f field) *event.USD {
	if !f.present() {
		return nil
	}
	return new(r.dollars(f))
}
