package policy

import (
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	runHolder = "run"
	// RunMemory is how long after its last call a run's spending is remembered.
	RunMemory = daysInWeek * day
	// forEver is the period of a limit that lasts until it is resumed.
	forEver = 100 * 365 * day

	memberMark = "#"
	runPrefix  = "run/"
	runCapMark = ",usd:"
	sinceMark  = ",since:"
)

// For returns the budget that a spender under b draws on: b itself or, with Each, one of its own.
func (b *Budget) For(s Spender) *Budget {
	if !b.Each {
		return b
	}
	return b.forMember(b.holderOf(s))
}

// ForOthers is the budget that those under Each share once there are too many to count apart.
func (b *Budget) ForOthers() *Budget { return b.forMember(event.OtherAgent) }

func (b *Budget) forMember(name string) *Budget {
	own := *b
	own.Each = false
	own.ofOne = true
	own.Key = b.Name + memberMark + name
	if name != event.OtherAgent {
		own.member = name
	}
	return &own
}

func (b *Budget) holderOf(s Spender) string {
	switch b.holder {
	case "agent":
		return s.Agent
	case "workload":
		return s.Workload
	case "scope":
		return s.Scope
	}
	return s.Identity
}

// ByKey returns b, or the budget of one of its holders, if that has this key. Otherwise it returns nil.
func (b *Budget) ByKey(key string) *Budget {
	if key == b.Key {
		return b
	}
	if name, found := strings.CutPrefix(key, b.Name+memberMark); found && b.Each {
		return b.forMember(name)
	}
	return nil
}

// BudgetByKey returns nil if no budget in force has the key.
func (s *Set) BudgetByKey(key string) *Budget {
	if rest, found := strings.CutPrefix(key, runPrefix); found && strings.Contains(rest, runCapMark) {
		at := strings.LastIndex(rest, runCapMark)
		if usd, err := event.ParseUSD(rest[at+len(runCapMark):]); err == nil {
			return RunBudget(rest[:at], usd)
		}
	}
	for i := range s.Budgets {
		if b := s.Budgets[i].ByKey(key); b != nil {
			return b
		}
	}
	return nil
}

// RunBudget is the cap that a run has set itself. Its key holds all of it, so other nodes need to be told no more.
func RunBudget(run string, usd event.USD) *Budget {
	key := runPrefix + run + runCapMark + usd.Decimal()
	b := &Budget{Name: api.RunCap, Key: key, Once: true, Per: RunMemory, holder: runHolder, match: text.Glob(run)}
	b.capDollars(usd)
	return b
}

// OfOneHolder reports whether For made it.
func (b *Budget) OfOneHolder() bool { return b.ofOne }

// OfRun reports whether RunBudget made it.
func (b *Budget) OfRun() bool { return b.holder == runHolder }

// dollarLimit is an operator's. Its key holds its start, so that a later limit on the same agent begins at nothing.
func dollarLimit(o *Override) Budget {
	b := Budget{Once: true, Per: forEver, Since: o.Since, Until: o.Until, holder: "agent", match: o.Agent}
	b.capDollars(*o.USD)
	b.Name = "operator/limit:" + string(o.Agent) + b.qualifiers()
	b.Key = b.Name + sinceMark + strconv.FormatInt(o.Since.UnixMilli(), 10)
	return b
}

// InForce reports whether the budget counts what is spent at this time.
func (b *Budget) InForce(now time.Time) bool {
	const skew = time.Second // between the clock that set Since and the one that reads it
	return !now.Add(skew).Before(b.Since) && (b.Until.IsZero() || now.Before(b.Until))
}

// Describe returns the budget as a status shows it, with nothing used. limit is its pool's.
func (b *Budget) Describe(limit float64) api.Budget {
	view := api.Budget{
		Name: b.Name, Owner: string(b.Owner), Pool: b.Pool, Model: string(b.Model), Per: b.Period(), Ends: b.Until,
		Each: b.Each, Soft: b.Soft, Shadow: b.Shadow,
	}
	view.Cap, _ = b.CapIn(limit)
	if b.USD {
		view.Unit = api.USD
		view.Cap = event.USD(view.Cap).Dollars()
	}
	holder := string(b.match)
	if b.ofOne {
		holder = strings.TrimPrefix(b.Key, b.Name+memberMark)
	}
	*map[string]*string{
		"agent": &view.Agent, "workload": &view.Workload, "identity": &view.Identity, "scope": &view.Scope,
		runHolder: &view.Run,
	}[b.holder] = holder
	return view
}

// IsRunKey reports whether a key is that of a run's cap.
func IsRunKey(key string) bool { return strings.HasPrefix(key, runPrefix) }

// IsLimitKey reports whether a key is that of an operator's limit in dollars, which no later limit will have.
func IsLimitKey(key string) bool {
	return strings.HasPrefix(key, "operator/") && strings.Contains(key, sinceMark)
}
