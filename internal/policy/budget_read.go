package policy

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/util/text"
)

// maxPeriod lets a budget span a month.
const maxPeriod = 31 * 24 * time.Hour

var (
	budgetHolders = []string{"agent", "workload", "identity", "scope"}
	budgetKeys    = append(slices.Clone(budgetHolders),
		"pool", "cap", "reserve", "type", "per", "across", "usd", "each", "owner", "model", "shadow")
)

// owners is the one value of across.
const owners = "owners"

func (r *reader) budgets(list *yaml.Node) []Budget {
	var budgets []Budget
	index := map[string]int{}
	reserved := map[string]float64{}
	for _, item := range r.list(list, "budgets") {
		entry := r.mapping(item, "a budget", budgetKeys...)
		b := r.budget(entry)
		if b.match == "" {
			continue
		}
		if b.Reserve.percent && !b.Shadow {
			pool := b.Pool + " " + string(b.Owner)
			reserved[pool] += b.Reserve.value
			if reserved[pool] > 100+1e-9 {
				r.errorf(entry.get("reserve").node,
					"the reserves of pool %s add up to %.6g%%; lower them to 100%% or less", b.Pool, reserved[pool])
			}
		}
		i, repeated := index[b.Name]
		if !repeated {
			index[b.Name] = len(budgets)
			budgets = append(budgets, b)
		} else if !budgets[i].absorb(b) {
			r.errorf(item, "%s %s already has such a budget in pool %s; keep one of the two",
				b.holder, quote(string(b.match)), b.Pool)
		}
	}
	return slices.Clip(budgets)
}

func (r *reader) budget(entry mapping) Budget {
	b := Budget{
		Pool: pools.Default, Cap: r.amount(entry.get("cap")), Reserve: r.amount(entry.get("reserve")),
		Each: r.boolean(entry.get("each"), false), Shadow: r.boolean(entry.get("shadow"), false),
		Owner: text.Glob(strings.ToLower(r.name(entry.get("owner")))),
		Model: text.Glob(strings.ToLower(r.name(entry.get("model")))),
	}
	b.Per, b.calendar = r.period(entry.get("per"))
	b.Soft = r.keyword(entry.get("type"), hardPolicy, softPolicy) == softPolicy
	b.AcrossOwners = r.keyword(entry.get("across"), owners) == owners
	if usd := entry.get("usd"); usd.present() {
		b.capDollars(r.dollars(usd))
	}
	if pool := entry.get("pool"); pool.present() {
		b.Pool = string(r.poolPattern(pool))
	}
	r.budgetHolder(entry, &b)
	r.require(entry, "cap", "reserve", "usd")
	if mistake := budgetMistake(entry, &b); mistake != "" {
		r.errorf(entry.node, "%s", mistake)
	}
	b.Name = "budget/" + b.holder + ":" + string(b.match) + b.qualifiers()
	b.Key = b.Name
	return b
}

func (r *reader) budgetHolder(entry mapping, b *Budget) {
	for _, holder := range budgetHolders {
		f := entry.get(holder)
		if !f.present() {
			continue
		}
		if b.holder != "" {
			r.errorf(entry.node, "a budget has both %s and %s; write one budget for each", b.holder, holder)
		}
		b.holder = holder
		if b.Scoped() {
			b.within = r.budgetScope(f)
			b.match = text.Glob(b.within.String())
		} else {
			b.match = text.Glob(r.name(f))
		}
	}
	if b.USD || b.Owner != "" { // such a budget makes sense for everyone together
		if b.holder == "" {
			b.holder = "agent"
			b.match = "*"
		}
		return
	}
	r.require(entry, budgetHolders...)
}

// budgetMistake names keys that do not go together, or returns "".
func budgetMistake(entry mapping, b *Budget) string {
	inUnits, hasPer := !b.Reserve.set && !b.Cap.percent, entry.get("per").present()
	switch {
	case b.USD && (entry.get("cap").present() || b.Reserve.set):
		return "a budget in dollars takes no cap or reserve; write those as a budget of their own"
	case b.USD && !hasPer:
		return "a budget in dollars needs a period; add per: day, week, month or a time such as 24h"
	case b.Model != "" && !b.USD:
		return "model narrows only a budget in dollars; for tokens write a pool, such as MODEL/output_tokens"
	case b.Each && b.Reserve.set:
		return "each takes only a cap, as nobody knows how many would hold the reserve; write the reserve apart"
	case b.AcrossOwners && !hasPer:
		return "a budget across owners needs its own period, as their windows differ; add per: 24h"
	case b.SpansPools() && !inUnits:
		return "a budget over several pools takes only a cap in units, as their limits differ; " +
			"write one such as cap: 100000, or name one pool"
	case b.Per > 0 && !inUnits:
		return "a budget with per takes only a cap in units, as percentages and reserves belong to the pool's " +
			"window; write one such as cap: 100000, or remove per"
	}
	return ""
}

func (r *reader) budgetScope(f field) scope {
	before := len(r.errors)
	s := r.scope(f)
	if s.kind != orgScope && s.kind != repoScope {
		r.errors = r.errors[:before]
		r.errorf(f.node, "a budget's scope is %s; write org:NAME or repo:OWNER/NAME", describe(f.node))
	}
	return s
}

// period wants a unit, as a bare 24 may mean hours.
func (r *reader) period(f field) (time.Duration, calendar) {
	written, ok := r.scalar(f)
	if !ok {
		return 0, calendar{}
	}
	if unit := strings.ToLower(written); calendarLengths[unit] > 0 {
		return calendarLengths[unit], calendar{unit: unit}
	}
	d, err := ParseDuration(written)
	if err != nil || d < time.Second || d > maxPeriod {
		r.errorf(f.node, "%s is %s; write a time from 1s to 31d with its unit, such as 1h, 24h or 7d, "+
			"or day, week or month", f.key, quote(written))
		return 0, calendar{}
	}
	return d, calendar{}
}

// setZone gives the calendar's budgets their zone.
func (s *Set) setZone() {
	for i := range s.Budgets {
		s.Budgets[i].calendar.zone = cmp.Or(s.zone, s.hours.zone)
	}
}

// absorb joins a cap and a reserve that were written as two entries.
func (b *Budget) absorb(other Budget) bool {
	if b.Pool != other.Pool || b.Cap.set && other.Cap.set || b.Reserve.set && other.Reserve.set {
		return false
	}
	if other.Cap.set {
		b.Cap = other.Cap
	}
	if other.Reserve.set {
		b.Reserve = other.Reserve
	}
	return true
}
