package arbiter

import (
	"maps"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
)

const (
	maxTickets = 8192
	// ticketLife is how long after its time a promised retry is still honoured.
	ticketLife = time.Minute
)

// A ticket makes Retry-After honest. It remembers a refused request, so that its retry has already served any wait
// that a rule imposed and goes to the front of its line.
type ticket struct {
	// notBefore is when the rules' wait, counted from the first refusal, ends.
	notBefore time.Time
	retryAt   time.Time
}

type ticketKey struct {
	agent string
	key   uint64
}

// tickets are an owner's, with the latest time promised at each gate.
type tickets struct {
	byRequest map[ticketKey]*ticket
	promised  map[lineKey]time.Time
}

func newTickets() tickets { return tickets{map[ticketKey]*ticket{}, map[lineKey]time.Time{}} }

// spend drops the ticket of a request that has been approved.
func (ts *tickets) spend(w *waiter) {
	if w.ticket != nil {
		delete(ts.byRequest, ticketKey{w.in.Agent, w.in.Key})
	}
}

// redeem gives a retry what its ticket promised.
func (ts *tickets) redeem(now time.Time, w *waiter) {
	if len(ts.byRequest) == 0 {
		return
	}
	w.ticket = ts.byRequest[ticketKey{w.in.Agent, w.in.Key}]
	if w.ticket != nil {
		w.ticketed = !now.Before(w.ticket.retryAt)
	}
}

// promise returns when a refused request should come back. Promises at one gate are spaced as it lets requests
// through, so that all of them can be kept.
func (ts *tickets) promise(w *waiter, ob *obstacle) time.Time {
	if w.ticket != nil && !w.ticketed && !w.ticket.retryAt.Before(ob.until) {
		return w.ticket.retryAt
	}
	retryAt := ob.turn
	if ob.spacing > 0 {
		key := lineKey{ob.gate, w.in.Agent, ob.member, w.in.Urgency}
		retryAt = times.Later(retryAt, times.Earlier(ts.promised[key].Add(ob.spacing), ob.latest))
		if len(ts.promised) < maxTickets {
			ts.promised[key] = retryAt
		}
	}
	if w.in.Key != 0 && (w.ticket != nil || len(ts.byRequest) < maxTickets) {
		ts.byRequest[ticketKey{w.in.Agent, w.in.Key}] = &ticket{notBefore: w.notBefore, retryAt: retryAt}
	}
	return retryAt
}

func (ts *tickets) forget(now time.Time) {
	maps.DeleteFunc(ts.byRequest, func(_ ticketKey, t *ticket) bool { return now.Sub(t.retryAt) > ticketLife })
	maps.DeleteFunc(ts.promised, func(_ lineKey, last time.Time) bool { return now.After(last) })
}
