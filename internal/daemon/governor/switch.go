package governor

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Switch is the governor as the proxy and the directory see it. It leads to this process's Governor until a restart,
// and then to that of whichever process has the ledger. So a request that outlasts a restart keeps its connection, and
// is still decided and recorded once.
type Switch struct {
	local *Governor

	// using is read-locked during each call of local, and locked to set left.
	using sync.RWMutex
	left  bool
	// handedOver is closed once successor is set.
	handedOver chan struct{}
	successor  *successor

	predecessors predecessors
}

// NewSwitch leads to a governor. Requests that it has found in flight are taken to be a predecessor's.
func NewSwitch(g *Governor) *Switch {
	s := &Switch{local: g, handedOver: make(chan struct{})}
	g.each(func(acc *account, _ time.Time) {
		for _, id := range acc.core.Flying() {
			s.predecessors.flights.Store(id, true)
		}
	})
	return s
}

// Leave takes the held requests out of the governor, and returns once nothing uses it. Calls then wait for HandOver.
func (s *Switch) Leave() {
	s.local.leaving.Store(true)
	s.local.each((*account).withdraw)
	s.using.Lock()
	defer s.using.Unlock()
	s.left = true
}

// HandOver leads all calls to the Switch that serves a Unix socket.
func (s *Switch) HandOver(socket string) {
	s.successor = &successor{socket: socket}
	close(s.handedOver)
}

// locally does work, and reports true, unless the governor has been left.
func (s *Switch) locally(work func()) bool {
	s.using.RLock()
	defer s.using.RUnlock()
	if !s.left {
		work()
	}
	return !s.left
}

// remotely waits for there to be a successor, and calls it.
func (s *Switch) remotely(ctx context.Context, c call) (result, error) {
	<-s.handedOver
	return s.successor.call(ctx, c)
}

// tell is remotely for a call that has nobody to hear of a failure. The next daemon to start counts as spent whatever
// was left in flight.
func (s *Switch) tell(c call) result {
	r, _ := s.remotely(context.Background(), c)
	return r
}

// Rules are those that this process last had. The verdicts are by the successor's.
func (s *Switch) Rules() *policy.Set { return s.local.Rules() }

// Decide is [Governor.Decide].
func (s *Switch) Decide(ctx context.Context, in *event.Intent) (v *event.Verdict, err error) {
	if !s.locally(func() { v, err = s.local.Decide(ctx, in) }) {
		return s.decideRemotely(ctx, in, time.Time{})
	}
	if held, ok := errors.AsType[withdrawn](err); ok {
		return s.decideRemotely(ctx, in, held.since)
	}
	return v, err
}

// decideRemotely is apart from Decide so that its large values are not on the stack of every held request.
func (s *Switch) decideRemotely(ctx context.Context, in *event.Intent, heldSince time.Time) (*event.Verdict, error) {
	r, err := s.remotely(ctx, call{Method: callDecide, Intent: in, HeldSince: heldSince})
	r.update(in)
	return r.Verdict, err
}

// Settle is [Governor.Settle].
func (s *Switch) Settle(in *event.Intent, u event.Usage, limits []event.Limits) (atMost float64, exact bool) {
	if s.locally(func() { atMost, exact = s.local.Settle(in, u, limits) }) {
		return atMost, exact
	}
	r := s.tell(call{Method: callSettle, Intent: in, Usage: u, Limits: limits})
	return r.AtMost, r.OK
}

// Observe is [Governor.Observe].
func (s *Switch) Observe(in *event.Intent, owner string, u event.Usage, limits []event.Limits) {
	if !s.locally(func() { s.local.Observe(in, owner, u, limits) }) {
		s.tell(call{Method: callObserve, Intent: in, Name: owner, Usage: u, Limits: limits}).update(in)
	}
}

// Reservation is [Governor.Reservation].
func (s *Switch) Reservation(id string) (declared *event.Intent, open bool) {
	if s.locally(func() { declared, open = s.local.Reservation(id) }) {
		return declared, open
	}
	r := s.tell(call{Method: callReservation, Name: id})
	return r.Intent, r.OK
}

// Forbid is [Governor.Forbid].
func (s *Switch) Forbid(in *event.Intent) (v *event.Verdict, err error) {
	if s.locally(func() { v, err = s.local.Forbid(in) }) {
		return v, err
	}
	r, err := s.remotely(context.Background(), call{Method: callForbid, Intent: in})
	r.update(in)
	return r.Verdict, err
}

// Note is [Governor.Note].
func (s *Switch) Note(record *event.Record) (err error) {
	if !s.locally(func() { err = s.local.Note(record) }) {
		_, err = s.remotely(context.Background(), call{Method: callNote, Record: record})
	}
	return err
}

// Owner is [Governor.Owner].
func (s *Switch) Owner(identity string) (owner string, known bool) {
	if s.locally(func() { owner, known = s.local.Owner(identity) }) {
		return owner, known
	}
	r := s.tell(call{Method: callOwner, Name: identity})
	return r.Name, r.OK
}

// Lookup is [Governor.Lookup].
func (s *Switch) Lookup(in *event.Intent) (func(owner string, _ event.Usage, _ []event.Limits), error) {
	var settle func(string, event.Usage, []event.Limits)
	var err error
	if !s.locally(func() { settle, err = s.local.Lookup(in) }) {
		err = s.Note(s.local.beginLookup(in))
	}
	if err != nil {
		return nil, err
	}
	return func(owner string, u event.Usage, limits []event.Limits) {
		if !s.locally(func() { settle(owner, u, limits) }) {
			s.tell(call{Method: callEndLookup, Intent: in, Name: owner, Usage: u, Limits: limits})
		}
	}, nil
}

// Polled is [Governor.Polled].
func (s *Switch) Polled(in *event.Intent, date time.Time, limits []event.Limits) {
	if !s.locally(func() { s.local.Polled(in, date, limits) }) {
		s.tell(call{Method: callPolled, Intent: in, Usage: event.Usage{Date: date}, Limits: limits})
	}
}

// Stale is [Governor.Stale]. Polling is the successor's business.
func (s *Switch) Stale(owner, resource string) (stale bool) {
	s.locally(func() { stale = s.local.Stale(owner, resource) })
	return stale
}

// Due is [Governor.Due], and likewise.
func (s *Switch) Due() (owners []string) {
	s.locally(func() { owners = s.local.Due() })
	return owners
}

// withdrawn is how a hold ends when its governor is left.
type withdrawn struct{ since time.Time }

func (withdrawn) Error() string { return "the daemon is restarting; try again" }

func (o outcome) failure() error {
	if o.withdrawn.IsZero() {
		return nil
	}
	return withdrawn{o.withdrawn}
}

func (acc *account) withdraw(now time.Time) {
	acc.core.Withdraw(now, func(in *event.Intent, held time.Duration) {
		acc.deliver(in, outcome{withdrawn: time.Now().Add(-held)})
	})
}
