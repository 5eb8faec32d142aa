package report

import (
	"cmp"
	"maps"
	"slices"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

// An eventKind is what events have in common that would tell a reader the same thing.
type eventKind struct {
	of                                             event.Type
	agent, owner, resource, decision, reason, rule string
}

func kindOf(r *event.Record, t event.Type) eventKind {
	kind := eventKind{of: t, agent: r.Intent.Agent, owner: r.Intent.Owner, resource: r.Intent.Resource}
	if v := r.Verdict; v != nil {
		kind.decision = v.Decision
		kind.reason = v.Reason
		kind.rule = v.Rule
	}
	return kind
}

// distinct gives the newest event of each kind, oldest first, so that one noisy agent cannot hide the others. Of more
// than most kinds it gives the newest, and one that was dropped and came back is counted from then.
func (f filter) distinct(l *ledger.Ledger, most int) ([]Event, error) {
	newest := map[eventKind]*Event{}
	trim := func() []Event {
		kinds := slices.SortedFunc(maps.Keys(newest), func(a, b eventKind) int {
			return cmp.Compare(newest[a].Seq, newest[b].Seq)
		})
		var kept []Event
		for i, kind := range kinds {
			if i < len(kinds)-most {
				delete(newest, kind)
			} else {
				kept = append(kept, *newest[kind])
			}
		}
		return kept
	}
	f.Reuse = false // an event keeps parts of its record
	err := f.each(l, func(r *event.Record, t event.Type, _ uint64) error {
		e, kind := eventOf(r, t), kindOf(r, t)
		e.Times = 1
		if before := newest[kind]; before != nil {
			e.Times += before.Times
		}
		newest[kind] = &e
		if len(newest) > most+MaxEvents {
			trim()
		}
		return nil
	})
	return trim(), err
}
