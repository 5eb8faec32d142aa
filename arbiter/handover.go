package arbiter

import (
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// Withdraw takes every held intent out without a verdict, so that a successor can Resubmit it. held is how much of its
// patience it has used.
func (a *Account) Withdraw(now time.Time, each func(in *event.Intent, held time.Duration)) {
	for _, w := range a.queue.oldestFirst() {
		a.queue.remove(w)
		each(w.in, max(0, now.Sub(w.since)-w.suspended-w.excused))
	}
}

// Resubmit is Submit for an intent that a predecessor has held, and recorded as submitted. In whatever order they come,
// each gets back its place in line.
func (a *Account) Resubmit(now time.Time, in *event.Intent, held time.Duration) {
	w := a.newWaiter(now, now.Add(-held), in)
	w.announced = true
	w.ticketed = true // or those who came later would count as ahead of it
	a.place(now, w)
	w.ticketed = false
	if w.line == nil {
		return
	}
	before := w.line.waiters.Back()
	for before != w.place && before.Value.(*waiter).since.After(w.since) {
		before = before.Prev()
	}
	w.line.waiters.MoveAfter(w.place, before)
}

// Flying lists the ids of the requests in flight. One may come more than once.
func (a *Account) Flying() (ids []string) {
	for _, key := range sortedKeys(a.state.Flights) {
		id, _, _ := strings.Cut(key, " ")
		ids = append(ids, id)
	}
	return append(ids, sortedKeys(a.state.Calls)...)
}

// Abandon counts as spent the requests in flight whose answers are lost.
func (a *Account) Abandon(now time.Time, lost func(id string) bool) {
	a.abandonCalls(now, lost)
	for _, key := range sortedKeys(a.state.Flights) {
		f := a.state.Flights[key]
		in := f.Spender.Intent(a.opts.Owner, f.Resource)
		in.ID, _, in.Extra = strings.Cut(key, " ")
		in.Urgency, in.Cost = f.Urgency, f.Cost
		if lost(in.ID) {
			a.recordAnswer(now, event.UsageObserved, in, &event.Usage{Outcome: event.Abandoned, Cost: f.Cost}, nil)
		}
	}
}
