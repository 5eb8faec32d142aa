// Package sim drives the real arbiter in virtual time: on made-up traffic from a scenario, or on a ledger's.
package sim

import (
	"cmp"
	"container/heap"
	"time"
)

// An agenda is virtual time: things to do, in order.
type agenda struct {
	now   time.Time
	items items
	added uint64
}

type item struct {
	at    time.Time
	order uint64
	do    func()
}

// at schedules do, for now if t has passed.
func (a *agenda) at(t time.Time, do func()) {
	if a.added++; t.Before(a.now) {
		t = a.now
	}
	heap.Push(&a.items, item{t, a.added, do})
}

func (a *agenda) after(d time.Duration, do func()) { a.at(a.now.Add(d), do) }

// runUntil does all that is due by t.
func (a *agenda) runUntil(t time.Time) {
	for len(a.items) > 0 && !a.items[0].at.After(t) {
		next := heap.Pop(&a.items).(item)
		a.now = next.at
		next.do()
	}
	if t.After(a.now) {
		a.now = t
	}
}

type items []item

func (h items) Len() int { return len(h) }
func (h items) Less(i, j int) bool {
	return cmp.Or(h[i].at.Compare(h[j].at), cmp.Compare(h[i].order, h[j].order)) < 0
}
func (h items) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *items) Push(x any)   { *h = append(*h, x.(item)) }
func (h *items) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
