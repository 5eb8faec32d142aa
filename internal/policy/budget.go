package policy

import (
	"encoding/json"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// A Budget caps or reserves part of a pool in each window, or caps dollars. All who match it share it, unless Each.
type Budget struct {
	// Name is unique and the same after a reload: budget/agent:explorer, with @POOL added for any pool but core,
	// then such as ",per:24h", ",across:owners" and ",soft" where they apply.
	Name string
	// Key is what its use is counted under. In a budget as the file has it, that is Name.
	Key string
	// Pool may be a glob. The budget is then one cap, in units, over all the pools that match.
	Pool         string
	Cap, Reserve Amount
	// USD says that Cap is an event.USD, which counts the price of the calls that draw on Pool and ask for Model.
	USD bool
	// Owner and Model are in lower case. If empty, they match all.
	Owner, Model text.Glob
	// Soft lets high urgency pass the cap, or dip into the reserve.
	Soft bool
	// Shadow has it count and record, but hold nobody.
	Shadow bool
	// Each gives every holder that matches a budget of its own, which For returns.
	Each bool
	// Per is the period of a cap in units, or 0 for the pool's window.
	Per time.Duration
	// AcrossOwners makes it one cap for all owners together, whatever their provider. Otherwise each has its own.
	AcrossOwners bool
	// Once marks a cap that is never renewed. It counts from Since, and holds up to Until, where those are set.
	Once         bool
	Since, Until time.Time

	calendar calendar
	holder   string // agent, workload, identity, scope or run
	match    text.Glob
	within   scope
	// ofOne marks a budget that For has made. member is its holder, or "" if those past the cap on keys share it.
	ofOne  bool
	member string
}

// capDollars makes it a budget in dollars over all that is spent.
func (b *Budget) capDollars(usd event.USD) {
	b.USD = true
	b.Cap = inDollars(usd)
	b.Pool = "*"
	b.AcrossOwners = true
}

// Holds reports whether an intent with these names falls under the budget. It does not look at the pool.
func (b *Budget) Holds(agent, workload, identity, scope string) bool {
	if b.member != "" {
		return b.member == b.holderOf(Spender{agent, workload, identity, scope})
	}
	switch b.holder {
	case "agent":
		return b.match.Matches(agent)
	case "workload":
		return b.match.Matches(workload)
	case "scope":
		var names subjects
		names[orgScope], names[repoScope] = splitScope(scope)
		return b.within.covers(&names)
	case runHolder: // only the run's own calls are shown its budget
		return true
	default:
		return b.match.Matches(identity)
	}
}

// Scoped reports whether the budget is for a repository or an organisation.
func (b *Budget) Scoped() bool { return b.holder == "scope" }

// CoversPool reports whether the budget counts what is spent of this resource.
func (b *Budget) CoversPool(resource string) bool {
	return !b.USD && poolMatches(text.Glob(b.Pool), resource)
}

// CoversOwner reports whether the budget counts what is spent of this owner's.
func (b *Budget) CoversOwner(owner string) bool {
	return b.Owner == "" || b.Owner.Matches(strings.ToLower(owner))
}

// CoversPrice reports whether the budget counts what a call costs, whoever makes it, unless a plan pays.
func (b *Budget) CoversPrice(in *event.Intent) bool {
	if !b.USD || in.Model == nil {
		return false
	}
	if b.Model != "" && !b.Model.Matches(strings.ToLower(in.Model.Name)) {
		return false
	}
	for draw := range in.EachDraw {
		if poolMatches(text.Glob(b.Pool), draw.Pool) {
			return true
		}
	}
	return false
}

func poolMatches(pattern text.Glob, resource string) bool {
	return pattern.Matches(strings.ToLower(resource))
}

// SpansPools reports whether the budget may cover more than one resource.
func (b *Budget) SpansPools() bool { return !text.Glob(b.Pool).Literal() }

// OwnPeriod reports whether the budget is counted apart from any one pool's window.
func (b *Budget) OwnPeriod() bool { return b.Per > 0 || b.SpansPools() }

// PeriodEnd is when a period that begins now ends. usual is the length for a budget that names none.
func (b *Budget) PeriodEnd(now time.Time, usual time.Duration) time.Time {
	switch {
	case b.ByCalendar():
		return b.calendar.next(now)
	case b.Per > 0:
		return now.Add(b.Per)
	}
	return now.Add(usual)
}

// ByCalendar reports whether its periods are days, weeks or months of the calendar.
func (b *Budget) ByCalendar() bool { return b.calendar.unit != "" }

// Period is the budget's own as the file writes it, such as day or 24h, or "".
func (b *Budget) Period() string {
	if b.ByCalendar() || b.Once || b.Per == 0 {
		return b.calendar.unit
	}
	return periodText(b.Per)
}

// Binds reports whether work of this urgency must keep to the budget.
func (b *Budget) Binds(urgency event.Urgency) bool { return !b.Soft || urgency != event.High }

// CapIn gives the cap in a pool with this limit. A percentage of an unknown limit caps nothing.
func (b *Budget) CapIn(limit float64) (units float64, capped bool) {
	if limit == 0 && b.Cap.percent && b.Cap.value > 0 {
		return 0, false
	}
	return b.Cap.Of(limit)
}

// qualifiers tell apart the budgets of one holder.
func (b *Budget) qualifiers() (suffix string) {
	usualPool := pools.Default
	if b.USD {
		usualPool = "*"
	}
	for _, q := range [...]struct {
		applies bool
		text    string
	}{
		{b.Pool != usualPool, "@" + b.Pool},
		{b.USD, ",usd"},
		{b.Model != "", ",model:" + string(b.Model)},
		{b.Owner != "", ",owner:" + string(b.Owner)},
		{b.Period() != "", ",per:" + b.Period()},
		{b.AcrossOwners && !b.USD, ",across:" + owners},
		{b.Each, ",each"},
		{b.Soft, ",soft"},
		{b.Shadow, ",shadow"},
	} {
		if q.applies {
			suffix += q.text
		}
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
	for _, e := range [...]struct {
		applies    bool
		key, value string
	}{
		{b.USD, "usd", event.USD(b.Cap.value).Decimal()},
		{b.Cap.set && !b.USD, "cap", b.Cap.String()},
		{b.Reserve.set, "reserve", b.Reserve.String()},
		{b.Model != "", "model", string(b.Model)},
		{b.Owner != "", "owner", string(b.Owner)},
		{b.Period() != "", "per", b.Period()},
		{b.AcrossOwners && !b.USD, "across", owners},
		{b.Each, "each", "true"},
		{b.Soft, "type", softPolicy},
		{b.Shadow, "shadow", "true"},
	} {
		if e.applies {
			entry[e.key] = e.value
		}
	}
	return json.Marshal(entry)
}
