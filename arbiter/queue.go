package arbiter

import (
	"cmp"
	"container/heap"
	"container/list"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// queue holds the waiting intents. None of it outlasts a restart, since their connections do not.
type queue struct {
	waiters map[string]*waiter
	// Each agent has its own line at each gate, so that neither another agent nor another kind of request is in its
	// way.
	lines    map[lineKey]*line
	linesDue time.Time
	gates    map[gate]*gateLines
	// heldBy counts the waiters of each name.
	heldBy map[string]int
	alarms alarms
	// stamp orders arrivals and turns.
	stamp uint64
}

func newQueue() queue {
	return queue{
		waiters: map[string]*waiter{}, lines: map[lineKey]*line{},
		gates: map[gate]*gateLines{}, heldBy: map[string]int{},
	}
}

type lineKey struct {
	gate          gate
	agent, member string
	urgency       event.Urgency
}

// gateLines are the lines at one gate by urgency, each list in the order of their turns, and the units in them.
type gateLines struct {
	lines [event.High + 1]list.List
	units [event.High + 1]float64
	count int
}

type line struct {
	lineKey
	waiters list.List
	units   float64
	due     time.Time // when to look at its head again, if nothing happens sooner
	served  uint64
	place   *list.Element
}

func (l *line) head() *waiter { return l.waiters.Front().Value.(*waiter) }

// park puts a waiter in the line for its obstacle, or leaves it at the head if it is there already.
func (q *queue) park(now time.Time, w *waiter, ob *obstacle) {
	key := lineKey{ob.gate, w.in.Agent, ob.member, w.in.Urgency}
	if w.line == nil || w.line.lineKey != key {
		q.remove(w)
		q.waiters[w.in.ID], w.parkedAt = w, now
		q.heldBy[share.Name(w.in.Agent)]++
		w.alarm = w.giveUp(ob)
		if ob.sleeps() {
			w.alarm = ob.until
		} else {
			q.join(w, key, ob.units)
		}
		heap.Push(&q.alarms, w)
	}
	w.obstacle = *ob
	if l := w.line; l != nil {
		if l.head() == w {
			l.due = ob.recheck
			q.setUnits(w, ob.units)
		} else {
			l.due = times.Earlier(l.due, ob.recheck)
		}
		q.linesDue = times.Earlier(q.linesDue, l.due)
	}
}

func (q *queue) join(w *waiter, key lineKey, units float64) {
	g, l := q.gates[key.gate], q.lines[key]
	if g == nil {
		g = new(gateLines)
		q.gates[key.gate] = g
	}
	if l == nil {
		q.stamp++
		l = &line{lineKey: key, served: q.stamp}
		q.lines[key] = l
		l.place = g.lines[key.urgency].PushBack(l)
		g.count++
	}
	w.line, w.units = l, 0
	if w.ticketed {
		w.place = l.waiters.PushFront(w)
	} else {
		w.place = l.waiters.PushBack(w)
	}
	q.setUnits(w, units)
}

func (q *queue) setUnits(w *waiter, units float64) {
	l := w.line
	l.units += units - w.units
	q.gates[l.gate].units[l.urgency] += units - w.units
	w.units = units
}

func (q *queue) remove(w *waiter) {
	if q.waiters[w.in.ID] != w {
		return
	}
	delete(q.waiters, w.in.ID)
	name := share.Name(w.in.Agent)
	q.heldBy[name]--
	if q.heldBy[name] == 0 {
		delete(q.heldBy, name)
	}
	heap.Remove(&q.alarms, w.alarmIndex)
	l := w.line
	if l == nil {
		return
	}
	l.waiters.Remove(w.place)
	q.setUnits(w, 0)
	w.line = nil
	if l.waiters.Len() == 0 {
		g := q.gates[l.gate]
		g.lines[l.urgency].Remove(l.place)
		delete(q.lines, l.lineKey)
		g.count--
		if g.count == 0 {
			delete(q.gates, l.gate)
		}
	}
}

// tookTurn puts a line whose head has moved on behind the others.
func (q *queue) tookTurn(l *line) {
	q.stamp++
	if l.waiters.Len() > 0 {
		l.served = q.stamp
		q.gates[l.gate].lines[l.urgency].MoveToBack(l.place)
	}
}

// waiting is the units in a line.
func (q *queue) waiting(key lineKey) float64 {
	if l := q.lines[key]; l != nil {
		return l.units
	}
	return 0
}

// ahead is the units that would go through a gate before a waiter that joined its line now.
func (q *queue) ahead(w *waiter, g gate, member string) (units float64) {
	at := q.gates[g]
	if at == nil || w.hasPlace(g) {
		return 0
	}
	own := lineKey{g, w.in.Agent, member, w.in.Urgency}
	units = q.waiting(own)
	if g.kind == paceGate {
		return units
	}
	// Agents take turns, so each other line of its urgency is ahead by no more than its own is long.
	turns := 1.0
	if l := q.lines[own]; l != nil {
		turns += float64(l.waiters.Len())
	}
	for e := at.lines[w.in.Urgency].Front(); e != nil; e = e.Next() {
		if l := e.Value.(*line); l.lineKey != own {
			units += min(l.units, turns*l.head().units)
		}
	}
	for _, more := range at.units[w.in.Urgency+1:] {
		units += more
	}
	return units
}

// heads yields the first waiter of the lines at a gate that are at least so urgent: of those whose turn is nearest,
// which bounds the work.
func (q *queue) heads(g gate, least event.Urgency) iter.Seq[*waiter] {
	const nearest = 32
	return func(yield func(*waiter) bool) {
		for at, urgency := q.gates[g], event.High; at != nil && urgency >= max(least, event.Background); urgency-- {
			for e, n := at.lines[urgency].Front(), 0; e != nil && n < nearest; e, n = e.Next(), n+1 {
				if !yield(e.Value.(*line).head()) {
					return
				}
			}
		}
	}
}

// serveGates lets lines through the gates that may have opened, in their turns. It leaves a gate at the first line
// that stays, so the work does not grow with the number of agents that are held.
func (q *queue) serveGates(now time.Time, opened func(gate) bool, place func(time.Time, *waiter)) {
	var open []gate
	for g := range q.gates {
		if opened(g) {
			open = append(open, g)
		}
	}
	slices.SortFunc(open, func(x, y gate) int {
		return cmp.Or(cmp.Compare(x.kind, y.kind), cmp.Compare(x.name, y.name), cmp.Compare(x.key, y.key))
	})
	for urgency := event.High; urgency >= event.Background; urgency-- {
		for _, g := range open {
			for at := q.gates[g]; at != nil && at.lines[urgency].Len() > 0; at = q.gates[g] {
				l := at.lines[urgency].Front().Value.(*line)
				w := l.head()
				place(now, w)
				if w.line == l {
					break
				}
				q.tookTurn(l)
			}
		}
	}
	q.serve(now, false, place)
}

// serve has place try those whose time has come, and with all, the head of every line.
func (q *queue) serve(now time.Time, all bool, place func(time.Time, *waiter)) {
	if all || !q.linesDue.IsZero() && !now.Before(q.linesDue) {
		q.serveLines(now, all, place)
	}
	// Those whose sleep has ended wake, and those whose patience has get a last try.
	for len(q.alarms) > 0 && !now.Before(q.alarms[0].alarm) {
		w := q.alarms[0]
		q.leave(now, w)
		place(now, w)
	}
}

// extend gives every waiter back a time for which the daemon was suspended.
func (q *queue) extend(suspended time.Duration) {
	for _, w := range q.alarms {
		w.suspended += suspended
		w.parkedAt = w.parkedAt.Add(suspended) // or a wait for answers would be excused twice
		if w.line != nil {
			w.alarm = w.alarm.Add(suspended)
		}
	}
	heap.Init(&q.alarms)
}

// wake is when serve is next needed.
func (q *queue) wake() time.Time {
	if len(q.alarms) > 0 {
		return times.Earlier(q.linesDue, q.alarms[0].alarm)
	}
	return q.linesDue
}

func (q *queue) waitsAt(kind gateKind) bool {
	for g := range q.gates {
		if g.kind == kind {
			return true
		}
	}
	return false
}

// serveLines lets the heads of all lines, or of those that are due, try again: the most urgent first, and agents of
// one urgency in turns.
func (q *queue) serveLines(now time.Time, all bool, place func(time.Time, *waiter)) {
	q.linesDue = time.Time{}
	if len(q.lines) == 0 {
		return
	}
	var ready []*line
	for _, l := range q.lines {
		if all || !l.due.IsZero() && !now.Before(l.due) {
			ready = append(ready, l)
		} else {
			q.linesDue = times.Earlier(q.linesDue, l.due)
		}
	}
	slices.SortFunc(ready, func(x, y *line) int { return cmp.Compare(x.served, y.served) })
	for urgency := event.High; urgency >= event.Background; urgency-- {
		turns := slices.DeleteFunc(slices.Clone(ready), func(l *line) bool { return l.urgency != urgency })
		for ; len(turns) > 0; turns = turns[1:] {
			l := turns[0]
			if l.waiters.Len() == 0 {
				continue
			}
			w := l.head()
			place(now, w)
			if w.line != l {
				q.tookTurn(l)
				turns = append(turns, l)
			}
		}
	}
}

// leave takes a waiter out of its line other than by its turn, so whoever is next must be looked at.
func (q *queue) leave(now time.Time, w *waiter) {
	if l := w.line; l != nil && l.head() == w && l.waiters.Len() > 1 {
		l.due, q.linesDue = now, now
	}
	q.remove(w)
}

func (q *queue) oldestFirst() []*waiter {
	return slices.SortedFunc(maps.Values(q.waiters), func(x, y *waiter) int { return cmp.Compare(x.stamp, y.stamp) })
}

// alarms is a heap of all waiters, soonest first.
type alarms []*waiter

func (h alarms) Len() int { return len(h) }

func (h alarms) Less(i, j int) bool {
	return cmp.Or(h[i].alarm.Compare(h[j].alarm), cmp.Compare(h[i].stamp, h[j].stamp)) < 0
}

func (h alarms) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].alarmIndex, h[j].alarmIndex = i, j
}

func (h *alarms) Push(x any) {
	w := x.(*waiter)
	w.alarmIndex, *h = len(*h), append(*h, w)
}

func (h *alarms) Pop() any {
	last := len(*h) - 1
	w := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return w
}
