package policy

import (
	"cmp"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/util/text"
)

const defaultKeepBack = 0.1

type keepBack struct {
	pool  text.Glob
	share Amount
}

// KeepBack is the fraction of a pool that one agent's free run leaves for others.
func (s *Set) KeepBack(resource string) float64 {
	for _, k := range s.keepBack {
		if poolMatches(k.pool, resource) {
			return k.share.value / 100
		}
	}
	return defaultKeepBack
}

// keepBack reads `10%` or `{core: 10%, "*": 5%}`. What it does not name stays as inherited.
func (r *reader) keepBack(f field, inherited []keepBack) []keepBack {
	var entries []keepBack
	switch {
	case !f.present():
	case f.node.Kind == yaml.MappingNode:
		for _, p := range r.pairs(f.node) {
			entries = append(entries, keepBack{r.poolPattern(field{"pool", p.key}),
				r.percentage(field{"keep_back of " + quote(p.key.Value), p.value})})
		}
	default:
		entries = []keepBack{{"*", r.percentage(f)}}
	}
	entries = inherit(entries, inherited, func(k keepBack) text.Glob { return k.pool })
	// The most exact pattern counts, so that the order in the file decides nothing.
	wild := func(k keepBack) int { return strings.Count(string(k.pool), "*") + strings.Count(string(k.pool), "?") }
	slices.SortFunc(entries, func(a, b keepBack) int {
		return cmp.Or(cmp.Compare(len(b.pool)-wild(b), len(a.pool)-wild(a)), cmp.Compare(wild(a), wild(b)),
			cmp.Compare(a.pool, b.pool))
	})
	// Spelling out the default must not change the hash.
	if len(entries) == 1 && entries[0].pool == "*" && entries[0].share.value == 100*defaultKeepBack {
		return nil
	}
	return entries
}

func (r *reader) percentage(f field) Amount {
	written, ok := r.scalar(f)
	if !ok {
		return Amount{}
	}
	digits, percent := strings.CutSuffix(written, "%")
	value, ok := parseNumber(digits)
	if !ok || value < 0 || value >= 100 || !percent && value != 0 {
		r.errorf(f.node, "%s is %s; write a percentage below 100%%, such as 10%%", f.key, quote(written))
	}
	return Amount{value: value, percent: true, set: true}
}
