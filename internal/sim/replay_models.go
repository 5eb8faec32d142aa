package sim

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// maxAnswers bounds the remembered answers of models. Later requests are taken to cost their estimates.
const maxAnswers = 1 << 18

// A modelHistory is what a ledger shows of the model providers, and stands in for them in a replay.
type modelHistory struct {
	// owners gives the organisation that each key turned out to have.
	owners  map[string]string
	buckets map[poolName]*bucket
	// answers holds the Spent and Elapsed of each request that was served, by id.
	answers map[string]*event.Usage
}

type poolName struct{ owner, resource string }

func newModelHistory() modelHistory {
	return modelHistory{owners: map[string]string{}, buckets: map[poolName]*bucket{},
		answers: map[string]*event.Usage{}}
}

// ownerOf gives a key's first requests to the owner that their answers named.
func (h *modelHistory) ownerOf(in *event.Intent) string {
	if servesModels(in.Owner) {
		return cmp.Or(h.owners[in.Identity], in.Owner)
	}
	return in.Owner
}

func (h *modelHistory) study(record *event.Record) {
	in, u := record.Intent, record.Usage
	if record.Types.Has(event.OwnerLearned) {
		h.owners[in.Identity] = in.Owner
	}
	for _, l := range record.Limits {
		if name := (poolName{in.Owner, l.Resource}); l.Period > 0 && l.Limit > 0 && h.buckets[name] == nil {
			// Its level before the request that showed it.
			h.buckets[name] = &bucket{resource: l.Resource, limit: l.Limit, level: min(l.Limit, l.Remaining+in.Cost),
				period: l.Period, rounding: l.Rounding, at: record.Time}
		}
	}
	if !record.Types.Has(event.UsageObserved) || u == nil || u.Cost == 0 || in.ID == "" || in.Declared {
		return
	}
	answer := h.answers[in.ID]
	if answer == nil && len(h.answers) < maxAnswers {
		answer = &event.Usage{Spent: map[string]float64{}}
		h.answers[in.ID] = answer
	}
	if answer != nil {
		answer.Spent[in.Resource], answer.Elapsed = u.Cost, max(answer.Elapsed, u.Elapsed)
	}
}

// play follows a change of limits, and spending that bypassed the proxy.
func (h *modelHistory) play(record *event.Record) {
	in := record.Intent
	for _, l := range record.Limits {
		if b := h.buckets[poolName{in.Owner, l.Resource}]; b != nil && l.Period > 0 && l.Limit > 0 {
			b.limit, b.period = l.Limit, l.Period
		}
	}
	if b := h.buckets[poolName{in.Owner, in.Resource}]; b != nil && record.Usage != nil &&
		record.Usage.Outcome == event.Inferred {
		b.take(record.Time, record.Usage.Cost)
	}
}

// answer charges a request what it really cost, or its estimate if it was not served at the time.
func (h *modelHistory) answer(now time.Time, in *event.Intent) (event.Usage, []event.Limits) {
	recorded := cmp.Or(h.answers[in.ID], &event.Usage{Spent: in.Draws})
	var buckets []*bucket
	for _, resource := range slices.Sorted(maps.Keys(recorded.Spent)) {
		if b := h.buckets[poolName{in.Owner, resource}]; b != nil {
			buckets = append(buckets, b)
		}
	}
	u, limits := charge(now, buckets, recorded.Spent)
	if u.Elapsed = recorded.Elapsed; u.Refusal == 0 {
		u.Cost, u.Spent = in.Cost, recorded.Spent
	}
	return u, limits
}
