package arbiter

import (
	"container/list"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// A wait for answers in flight does not count against an intent's MaxWait, but has these bounds of its own.
	answerPatience  = 10 * time.Second
	declarePatience = 3 * time.Second
	// lateness is how far past its deadline an intent may be kept whose turn was expected in time.
	lateness = 250 * time.Millisecond
	// scarcePatience bounds the hold for a scarce obstacle, unless the caller names its own wait.
	scarcePatience = 5 * time.Minute
)

// A waiter is an intent without a verdict.
type waiter struct {
	in    *event.Intent
	stamp uint64
	since time.Time
	// excused is the time that it has waited for answers.
	excused time.Duration
	// suspended is the time that it has been held while the daemon was not running.
	suspended time.Duration
	// parts are what it takes from each pool.
	parts []part
	one   [1]part

	judged bool
	ruling policy.Ruling
	// shed says that a soft rule has put it behind more urgent work.
	shed bool
	// shadowed says what budgets in shadow would have done.
	shadowed []string
	// notBefore is when the wait that the ruling imposes ends.
	notBefore time.Time
	// resendAt is the earliest that a request which the provider refused may go again.
	resendAt time.Time
	// deferredTo is the reset that it was first deferred to. byForecast says that only the forecast defers it now.
	deferredTo time.Time
	byForecast bool
	ticket     *ticket
	ticketed   bool // the ticket's time has come

	// announced says that it has been recorded as submitted.
	announced bool
	// obstacle is what it waits for, and cause the last one that was more than a wait for answers.
	obstacle, cause obstacle
	parkedAt        time.Time
	line            *line
	place           *list.Element
	units           float64
	alarm           time.Time
	alarmIndex      int
}

type part struct {
	resource string
	cost     float64
	// risk is the chance that the pool runs dry with the intent, which adds addedRisk of it.
	risk, addedRisk float64
	// fairRule is the rule that asks for fair shares, and pace what follows, if any.
	fairRule string
	pace     share.Pace
}

// setParts lists what the intent takes. A request's own resource comes first.
func (w *waiter) setParts() {
	w.parts = w.one[:0]
	for draw := range w.in.EachDraw {
		w.parts = append(w.parts, part{resource: draw.Pool, cost: draw.Units})
	}
}

// outwaits reports whether the intent can be held for an obstacle that opens at a known time.
func (w *waiter) outwaits(now time.Time, ob *obstacle) bool {
	switch {
	case ob.final || !now.Before(w.giveUp(ob)):
		return false
	case !w.in.DefaultWait:
	case ob.gate.kind == paceGate || ob.gate.kind == bucketGate:
		return true // its turn may come sooner than it seems, and a refusal would end its job
	case ob.scarce() && w.cause.gate.kind != paceGate &&
		ob.turn.Sub(w.start()) > scarcePatience && w.cause.gate != ob.gate:
		return false
	case ob.gate.kind == outageGate && now.Sub(w.start()) > scarcePatience:
		return false
	}
	return !ob.turn.After(w.deadline()) || w.line != nil && !ob.turn.After(w.giveUp(ob))
}

// hasCopyWithin reports whether an earlier answer is on offer that is by now no older than age.
func (w *waiter) hasCopyWithin(now time.Time, age time.Duration) bool {
	return w.in.Offer.HasCopy && w.in.Offer.CopyAge+now.Sub(w.since) <= age
}

// hasPlace reports whether it has earned its turn at a gate, by standing in line there or by a ticket.
func (w *waiter) hasPlace(g gate) bool { return w.ticketed || w.line != nil && w.line.gate == g }

// start is when its patience began to run.
func (w *waiter) start() time.Time { return w.since.Add(w.suspended - w.in.Waited) }

func (w *waiter) deadline() time.Time { return w.start().Add(w.in.MaxWait + w.excused) }

// giveUp is when to stop waiting for an obstacle.
func (w *waiter) giveUp(ob *obstacle) time.Time {
	switch {
	case !ob.awaitsAnswers():
		return w.deadline().Add(lateness)
	case w.in.Declared:
		return w.start().Add(declarePatience)
	}
	return w.start().Add(max(w.in.MaxWait, answerPatience))
}
