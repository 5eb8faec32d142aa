package arbiter

import (
	"maps"
	"time"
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

// redeem gives a retry what its ticket promised.
func (a *Account) redeem(now time.Time, w *waiter) {
	if len(a.tickets) == 0 {
		return
	}
	if w.ticket = a.tickets[ticketKey{w.in.Agent, w.in.Key}]; w.ticket != nil {
		w.ticketed = !now.Before(w.ticket.retryAt)
	}
}

// promise returns when a refused request should come back. Promises at one gate are spaced as it lets requests
// through, so that all of them can be kept.
func (a *Account) promise(w *waiter, ob *obstacle) time.Time {
	if w.ticket != nil && !w.ticketed && !w.ticket.retryAt.Before(ob.until) {
		return w.ticket.retryAt
	}
	retryAt := ob.turn
	if ob.spacing > 0 {
		key := lineKey{ob.gate, w.in.Agent, w.in.Urgency}
		retryAt = later(retryAt, earlier(a.promised[key].Add(ob.spacing), ob.latest))
		if len(a.promised) < maxTickets {
			a.promised[key] = retryAt
		}
	}
	if w.in.Key != 0 && (w.ticket != nil || len(a.tickets) < maxTickets) {
		a.tickets[ticketKey{w.in.Agent, w.in.Key}] = &ticket{notBefore: w.notBefore, retryAt: retryAt}
	}
	return retryAt
}

func (a *Account) forgetPromises(now time.Time) {
	maps.DeleteFunc(a.tickets, func(_ ticketKey, t *ticket) bool { return now.Sub(t.retryAt) > ticketLife })
	maps.DeleteFunc(a.promised, func(_ lineKey, last time.Time) bool { return now.After(last) })
}
