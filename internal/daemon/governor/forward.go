package governor

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// A call goes from a process that has handed over to the one that has the ledger, in gob, on a connection of its own.
// The two may be of different releases. Gob skips the fields that one of them lacks, so fields may be added here and
// in package event, but must keep their names and types.
type call struct {
	Method string
	Intent *event.Intent
	// HeldSince is set for an intent that has been withdrawn.
	HeldSince time.Time
	Name      string
	Usage     event.Usage
	Limits    []event.Limits
	Record    *event.Record
}

// The values of a call's Method.
const (
	callDecide      = "decide"
	callSettle      = "settle"
	callObserve     = "observe"
	callReservation = "reservation"
	callForbid      = "forbid"
	callNote        = "note"
	callOwner       = "owner"
	callEndLookup   = "end-lookup"
	callPolled      = "polled"
)

type result struct {
	// Again says that the callee has handed over too, and that the call is for its successor.
	Again     bool
	HeldSince time.Time

	Intent  *event.Intent
	Verdict *event.Verdict
	Name    string
	AtMost  float64
	OK      bool
	Error   string
}

// update gives the caller's intent what the governor has set in its copy.
func (r result) update(in *event.Intent) {
	if r.Intent != nil {
		r.Intent.Estimate = in.Estimate
		*in = *r.Intent
	}
}

const (
	// busyPause is the wait for a socket whose queue is full, or for a descriptor.
	busyPause = 10 * time.Millisecond
	// lastWords is how long a daemon that stops gives its answers to be written.
	lastWords = time.Second
)

var errOrphaned = errors.New("the daemon has stopped since this connection was opened; open another")

// A successor is the caller's end.
type successor struct {
	socket string
	// gone is final, since a daemon that starts afresh has counted this process's requests as spent.
	gone atomic.Bool
}

func (s *successor) call(ctx context.Context, c call) (result, error) {
	for {
		r, err := s.exchange(ctx, c)
		switch {
		case err != nil:
			return r, err
		case r.Error != "":
			return r, errors.New(r.Error)
		case !r.Again:
			return r, nil
		}
		c.Intent = r.Intent
		c.HeldSince = r.HeldSince
	}
}

func (s *successor) exchange(ctx context.Context, c call) (r result, err error) {
	conn, err := s.dial()
	if err != nil {
		return r, err
	}
	defer conn.Close()
	if err := gob.NewEncoder(conn).Encode(c); err != nil {
		return r, fmt.Errorf("calling the restarted daemon: %w", err)
	}
	// The answer is read even so, since an approval that crosses this is owed its Settle.
	stop := context.AfterFunc(ctx, func() { _ = conn.CloseWrite() })
	defer stop()
	if err := gob.NewDecoder(conn).Decode(&r); err != nil {
		return result{}, fmt.Errorf("the restarted daemon did not answer: %w", err)
	}
	return r, nil
}

func (s *successor) dial() (*net.UnixConn, error) {
	for !s.gone.Load() {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Net: "unix", Name: s.socket})
		switch {
		case err == nil:
			return conn, nil
		case errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EMFILE):
			time.Sleep(busyPause)
		default:
			s.gone.Store(true)
		}
	}
	return nil, errOrphaned
}

// predecessors are the callee's end.
type predecessors struct {
	// flights has the id of each request that they have yet to settle.
	flights   sync.Map
	answering sync.WaitGroup
}

// Serve answers the processes that have handed over, until the listener is closed and their calls have ended.
func (s *Switch) Serve(l net.Listener) {
	defer s.predecessors.answering.Wait()
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
			s.predecessors.answering.Go(func() { s.answer(conn) })
		case errors.Is(err, net.ErrClosed):
			return
		default:
			time.Sleep(busyPause)
		}
	}
}

func (s *Switch) answer(conn net.Conn) {
	defer conn.Close()
	var c call
	if gob.NewDecoder(conn).Decode(&c) != nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		_, _ = io.Copy(io.Discard, conn) // until the caller gives up
		cancel()
	}()
	r := result{Again: true, Intent: c.Intent, HeldSince: c.HeldSince}
	s.locally(func() { r = s.carryOut(ctx, c) })
	if r.Again {
		<-s.handedOver
	}
	_ = conn.SetWriteDeadline(time.Now().Add(lastWords))
	_ = gob.NewEncoder(conn).Encode(r) // if the caller has died, Abandon clears up
}

func (s *Switch) carryOut(ctx context.Context, c call) (r result) {
	g := s.local
	r.Intent = c.Intent
	var err error
	switch c.Method {
	case callDecide:
		r.Verdict, err = g.decide(ctx, c.Intent, c.HeldSince)
		if held, ok := errors.AsType[withdrawn](err); ok {
			return result{Again: true, Intent: c.Intent, HeldSince: held.since}
		}
		if err == nil && r.Verdict.Sends() {
			s.predecessors.flights.Store(c.Intent.ID, true)
		}
	case callSettle:
		r.AtMost, r.OK = g.Settle(c.Intent, c.Usage, c.Limits)
		s.predecessors.flights.Delete(c.Intent.ID)
	case callObserve:
		g.Observe(c.Intent, c.Name, c.Usage, c.Limits)
	case callReservation:
		r.Intent, r.OK = g.Reservation(c.Name)
	case callForbid:
		r.Verdict, err = g.Forbid(c.Intent)
	case callNote:
		err = g.Note(c.Record)
	case callOwner:
		r.Name, r.OK = g.Owner(c.Name)
	case callEndLookup:
		g.endLookup(c.Intent, c.Name, c.Usage, c.Limits, 0)
	case callPolled:
		g.Polled(c.Intent, c.Usage.Date, c.Limits)
	default:
		err = fmt.Errorf("the restarted daemon cannot answer %q", c.Method)
	}
	if err != nil {
		r.Error = err.Error()
	}
	return r
}

// Abandon counts as spent what the predecessors have left in flight. It is due once all of them have ended.
func (s *Switch) Abandon() {
	lost := func(id string) bool {
		_, theirs := s.predecessors.flights.Load(id)
		return theirs
	}
	s.locally(func() {
		s.local.each(func(acc *account, now time.Time) {
			acc.core.Abandon(now, lost)
			acc.core.Tick(now)
		})
	})
}
