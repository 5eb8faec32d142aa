// Package openfiles keeps the process within its limit on open files, so that a flood of connections leaves room for
// outbound ones, for the operator's commands and for the ledger.
//
// Nothing is counted. The system always hands out the lowest free descriptor, so a use that waits until one is free
// below its ceiling leaves those above to others.
package openfiles

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"
	"syscall"
	"time"
)

// A Use is a kind of connection. Each has a higher ceiling than the one before.
type Use int

// The uses.
const (
	Client Use = iota
	Outbound
	AdminPort
	AdminSocket
	uses
)

// The limit is cut into steps, and stepsLeft is how many each use leaves to the later ones and to files on disk.
var stepsLeft = [uses]int{Client: 12, Outbound: 6, AdminPort: 5, AdminSocket: 4}

const (
	steps       = 48
	largestStep = 128
	// leastLimit leaves clients some descriptors beside the twenty or so that an idle daemon has open.
	leastLimit = 64

	retryEvery = 5 * time.Millisecond
	// A shortage is logged, and shows in the status, once for each warnFor.
	warnFor = time.Minute
)

// A Budget divides the limit. A nil Budget has no limit.
type Budget struct {
	limit int
	log   *slog.Logger
	// turns lets one waiter of each use look for a descriptor, while the others queue behind it.
	turns [uses]chan struct{}
	idle  idleConns
	// closeOutbound closes the outbound connections that have been idle for so long.
	closeOutbound func(idleFor time.Duration)

	// These are when descriptors last ran short, and when that was last logged.
	short, logged moment
}

// New returns the budget of this process, which is nil where the system has no limit.
func New(log *slog.Logger) (*Budget, error) {
	limit := processLimit()
	if limit == 0 {
		return nil, nil
	}
	if limit < leastLimit {
		return nil, fmt.Errorf("the limit on open files is %d, and the least is %d; %s", limit, leastLimit, advice)
	}
	return newBudget(limit, log), nil
}

func newBudget(limit int, log *slog.Logger) *Budget {
	b := &Budget{limit: limit, log: log, closeOutbound: func(time.Duration) {}}
	for use := range b.turns {
		b.turns[use] = make(chan struct{}, 1)
	}
	return b
}

// OnShortage names what closes the idle outbound connections. Call it before the budget is used.
func (b *Budget) OnShortage(closeOutbound func(idleFor time.Duration)) {
	if b != nil {
		b.closeOutbound = closeOutbound
	}
}

// Ceiling is the number that a use's descriptors stay below.
func (b *Budget) Ceiling(use Use) int {
	if b == nil {
		return math.MaxInt32
	}
	step := min(b.limit/steps, largestStep)
	return b.limit - stepsLeft[use]*step
}

// MaxHeld bounds the held requests, each of which may keep a connection, so that other clients find room.
func (b *Budget) MaxHeld() int {
	const ampleRoom = 1024
	clients := b.Ceiling(Client)
	return max(clients/8*5, clients-ampleRoom)
}

// MaxTunnels does the same for tunnels, each of which keeps two.
func (b *Budget) MaxTunnels() int { return b.Ceiling(Client) / 8 * 3 }

// Wait returns once a descriptor is free for a use, or ctx ends. Meanwhile it has idle connections closed.
func (b *Budget) Wait(ctx context.Context, use Use) error {
	if b == nil {
		return nil
	}
	select {
	case b.turns[use] <- struct{}{}:
		defer func() { <-b.turns[use] }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for lowestFree() >= b.Ceiling(use) {
		b.NoteShortage()
		if use == Outbound {
			b.closeOutbound(0) // a request is waiting, and the idle ones are of no use to it
		} else {
			b.closeOutbound(leastIdle)
		}
		b.idle.expire(time.Now())
		select {
		case <-time.After(retryEvery):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Allows reports whether a new socket's descriptor is below a use's ceiling. Many may have waited for one place.
func (b *Budget) Allows(use Use, socket syscall.RawConn) bool {
	allowed := true
	if b != nil {
		_ = socket.Control(func(fd uintptr) { allowed = int(fd) < b.Ceiling(use) }) // fails only once closed
	}
	return allowed
}

const advice = "raise it with `ulimit -n 65536` before ratelord starts, or with LimitNOFILE in a systemd unit"

// NoteShortage records that the limit has delayed or refused something. It does not block.
func (b *Budget) NoteShortage() {
	b.short.set()
	if !b.logged.within(warnFor) {
		b.logged.set()
		go b.log.Warn(b.Warning())
	}
}

// Warning describes a recent shortage, and is empty if there was none.
func (b *Budget) Warning() string {
	if b == nil || !b.short.within(warnFor) {
		return ""
	}
	return fmt.Sprintf("the limit of %d open files is too low for this load, so connections wait and at most %d "+
		"requests are held; %s", b.limit, b.MaxHeld(), advice)
}

// A moment is when something last happened. Its zero value is never.
type moment struct{ at atomic.Pointer[time.Time] }

func (m *moment) set() { m.at.Store(new(time.Now())) }

func (m *moment) within(d time.Duration) bool {
	at := m.at.Load()
	return at != nil && time.Since(*at) < d
}
