package policy

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// maxPeriod lets a budget span a month.
const maxPeriod = 31 * 24 * time.Hour

// A Budget caps or reserves part of a pool in each window. All who match it share it.
type Budget struct {
	// Name is unique and the same after a reload: budget/agent:explorer, with @POOL added for any pool but core,
	// then ",per:24h", ",across:owners" and ",soft" where they apply.
	Name string
	// Pool may be a glob. The budget is then one cap, in units, over all the pools that match.
	Pool         string
	Cap, Reserve Amount
	// Soft lets high urgency pass the cap, or dip into the reserve.
	Soft bool
	// Per is the period of a cap in units, or 0 for the pool's window.
	Per time.Duration
	// AcrossOwners makes it one cap for all owners together, whatever their provider. Otherwise each has its own.
	AcrossOwners bool

	holder string // agent, workload, identity or scope
	match  text.Glob
	within scope
}

// Holds reports whether an intent with these names falls under the budget. It does not look at the pool.
func (b *Budget) Holds(agent, workload, identity, scope string) bool {
	switch b.holder {
	case "agent":
		return b.match.Matches(agent)
	case "workload":
		return b.match.Matches(workload)
	case "scope":
		var names subjects
		names[orgScope], names[repoScope] = splitScope(scope)
		return b.within.covers(&names)
	default:
		return b.match.Matches(identity)
	}
}

// Scoped reports whether the budget is for a repository or an organisation.
func (b *Budget) Scoped() bool { return b.holder == "scope" }

// CoversPool reports whether the budget counts what is spent of this resource.
func (b *Budget) CoversPool(resource string) bool { return poolMatches(text.Glob(b.Pool), resource) }

func poolMatches(pattern text.Glob, resource string) bool {
	return pattern.Matches(strings.ToLower(resource))
}

// SpansPools reports whether the budget may cover more than one resource.
func (b *Budget) SpansPools() bool { return !text.Glob(b.Pool).Literal() }

// OwnPeriod reports whether the budget is counted apart from any one pool's window.
func (b *Budget) OwnPeriod() bool { return b.Per > 0 || b.SpansPools() }

// Binds reports whether work of this urgency must keep to the budget.
func (b *Budget) Binds(urgency event.Urgency) bool { return !b.Soft || urgency != event.High }

// CapIn gives the cap in a pool with this limit. A percentage of an unknown limit caps nothing.
func (b *Budget) CapIn(limit float64) (units float64, capped bool) {
	if limit == 0 && b.Cap.percent && b.Cap.value > 0 {
		return 0, false
	}
	return b.Cap.Of(limit)
}

// AcrossOwners lists the budgets that span owners.
func (s *Set) AcrossOwners() (spanning []*Budget) {
	for i := 0; s != nil && i < len(s.Budgets); i++ {
		if s.Budgets[i].AcrossOwners {
			spanning = append(spanning, &s.Budgets[i])
		}
	}
	return spanning
}

// qualifiers tell apart the budgets of one holder.
func (b *Budget) qualifiers() (suffix string) {
	if b.Pool != pools.Default {
		suffix += "@" + b.Pool
	}
	if b.Per > 0 {
		suffix += ",per:" + periodText(b.Per)
	}
	if b.AcrossOwners {
		suffix += ",across:" + owners
	}
	if b.Soft {
		suffix += ",soft"
	}
	return suffix
}

// periodText writes 24h, not 24h0m0s.
func periodText(d time.Duration) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(d.String())
}

// MarshalJSON writes the budget as the file would.
func (b Budget) MarshalJSON() ([]byte, error) {
	entry := map[string]string{b.holder: string(b.match), "pool": b.Pool}
	for key, amount := range map[string]Amount{"cap": b.Cap, "reserve": b.Reserve} {
		if amount.set {
			entry[key] = amount.String()
		}
	}
	if b.Soft {
		entry["type"] = softPolicy
	}
	if b.Per > 0 {
		entry["per"] = periodText(b.Per)
	}
	if b.AcrossOwners {
		entry["across"] = owners
	}
	return json.Marshal(entry)
}

// An Amount is units or a percentage of a pool's limit. The zero value is not set.
type Amount struct {
	value        float64
	percent, set bool
}

// Of gives the amount in units, for a pool with this limit.
func (a Amount) Of(limit float64) (units float64, set bool) {
	if a.percent {
		return a.value * limit / 100, true
	}
	return a.value, a.set
}

func (a Amount) String() string {
	text := strconv.FormatFloat(a.value, 'f', -1, 64)
	if a.percent {
		return text + "%"
	}
	return text
}

var (
	budgetHolders = []string{"agent", "workload", "identity", "scope"}
	budgetKeys    = append(slices.Clone(budgetHolders), "pool", "cap", "reserve", "type", "per", "across")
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
		if b.Reserve.percent {
			if reserved[b.Pool] += b.Reserve.value; reserved[b.Pool] > 100+1e-9 {
				r.errorf(entry.get("reserve").node, "the reserves of pool %s add up to %.6g%%; lower them to 100%% or less", b.Pool, reserved[b.Pool])
			}
		}
		i, repeated := index[b.Name]
		if !repeated {
			index[b.Name] = len(budgets)
			budgets = append(budgets, b)
		} else if !budgets[i].absorb(b) {
			r.errorf(item, "%s %s already has such a budget in pool %s; keep one of the two", b.holder, quote(string(b.match)), b.Pool)
		}
	}
	return slices.Clip(budgets)
}

func (r *reader) budget(entry mapping) Budget {
	b := Budget{Pool: pools.Default, Cap: r.amount(entry.get("cap")), Reserve: r.amount(entry.get("reserve")), Per: r.period(entry.get("per"))}
	b.Soft = r.keyword(entry.get("type"), hardPolicy, softPolicy) == softPolicy
	b.AcrossOwners = r.keyword(entry.get("across"), owners) == owners
	if pool := entry.get("pool"); pool.present() {
		b.Pool = string(r.poolPattern(pool))
	}
	for _, holder := range budgetHolders {
		f := entry.get(holder)
		if !f.present() {
			continue
		}
		if b.holder != "" {
			r.errorf(entry.node, "a budget has both %s and %s; write one budget for each", b.holder, holder)
		}
		if b.holder = holder; b.Scoped() {
			b.within = r.budgetScope(f)
			b.match = text.Glob(b.within.String())
		} else {
			b.match = text.Glob(r.name(f))
		}
	}
	r.require(entry, budgetHolders...)
	r.require(entry, "cap", "reserve")
	switch inUnits := !b.Reserve.set && !b.Cap.percent; {
	case b.AcrossOwners && !entry.get("per").present():
		r.errorf(entry.node, "a budget across owners needs its own period, as their windows differ; add per: 24h")
	case b.SpansPools() && !inUnits:
		r.errorf(entry.node, "a budget over several pools takes only a cap in units, as their limits differ; write one such as cap: 100000, or name one pool")
	case b.Per > 0 && !inUnits:
		r.errorf(entry.node, "a budget with per takes only a cap in units, as percentages and reserves belong to the pool's window; write one such as cap: 100000, or remove per")
	}
	b.Name = "budget/" + b.holder + ":" + string(b.match) + b.qualifiers()
	return b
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
func (r *reader) period(f field) time.Duration {
	written, ok := r.scalar(f)
	if !ok {
		return 0
	}
	d, err := ParseDuration(written)
	if err != nil || d < time.Second || d > maxPeriod {
		r.errorf(f.node, "%s is %s; write a time from 1s to 31d with its unit, such as 1h, 24h or 7d", f.key, quote(written))
		return 0
	}
	return d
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

func (r *reader) amount(f field) Amount {
	written, ok := r.scalar(f)
	if !ok {
		return Amount{}
	}
	amount, err := ParseAmount(written)
	if err != nil {
		r.errorf(f.node, "%s %v", f.key, err)
	}
	return amount
}

// ParseAmount reads 1500 or 30%. Its error reads on from the name of the setting.
func ParseAmount(written string) (Amount, error) {
	digits, percent := strings.CutSuffix(strings.TrimSpace(written), "%")
	value, ok := parseNumber(digits)
	_, whole := parseWhole(digits)
	switch {
	case !ok || value < 0:
		return Amount{}, fmt.Errorf("is %s; write units, such as 1500, or a percentage, such as 30%%", quote(written))
	case percent && value > 100:
		return Amount{}, fmt.Errorf("is %s, more than the whole pool; write 100%% or less", quote(written))
	case !percent && !whole:
		// 0.3 may mean 30%, and 1.000 a thousand.
		return Amount{}, fmt.Errorf("%s is ambiguous; write whole units without separators, such as 1500, or a percentage, such as 30%%", quote(written))
	}
	return Amount{value: value, percent: percent, set: true}, nil
}
