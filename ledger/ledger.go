// Package ledger stores events durably and in order, and reads them back.
//
// Records are committed in batches, a Badger value each, to the newest of a row of segments. A segment that is
// large or old enough is sealed: only its table files stay, they never change again, and they are in memory only
// while they are read. Retention deletes whole segments.
//
//	lock              held by the one process that writes
//	head              how far the numbering has come
//	snapshot          see SaveSnapshot
//	00000041/         a sealed segment: tables, their index, perhaps a summary
//	00000042.open/    the Badger database being written, and a journal of the commits that do not yet fill a value
//	00000007.damaged/ the original of a segment that could be recovered only in part
package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/util/disk"
	"github.com/ratelord/ratelord/internal/util/filelock"
)

// ErrInUse means that another process is writing to the directory.
var ErrInUse = errors.New("in use by another ratelord")

var (
	errClosed   = errors.New("the ledger is closed")
	errReadOnly = errors.New("the ledger is open for reading only")
)

// Options configure a Ledger. Only Dir is required.
type Options struct {
	Dir string
	// Sync makes a commit survive power loss. Without it a commit survives the death of the process.
	Sync bool
	// MaxAge and MaxBytes bound what is kept; 0 is no bound. Whole segments go, so an event may outlive MaxAge by
	// a quarter of it, or by an hour if that is less.
	MaxAge   time.Duration
	MaxBytes int64
	// ReadOnly opens the events that are there now, and keeps no writer out. It changes nothing on disk, except
	// that it seals what a killed writer left open. A missing Dir is fs.ErrNotExist.
	ReadOnly bool
	// OnSeal is called in the background when a segment fills, so that its Summary can be made before anyone waits
	// for it. The daemon passes report.Summarize.
	OnSeal func(*Ledger, Segment) error
	Logger *slog.Logger

	freeSpace     func(dir string) (int64, error)
	segmentEvents uint64
}

// A Ledger is safe for concurrent use.
type Ledger struct {
	opts Options
	lock *os.File // after Open, head.mu guards it
	head *headFile

	filesMu sync.Mutex // held to replace the snapshot or a summary

	// writeMu is held while batches go to Badger, and to change live. It is taken before mu.
	writeMu      sync.Mutex
	spaceChecked time.Time

	mu       sync.Mutex
	written  sync.Cond // signalled when a commit ends
	seq      uint64    // the last event appended
	pending  []*batch
	spare    []*batch
	writing  bool
	flushDue bool
	fault    error      // why nothing can be appended
	segments []*segment // oldest first; replaced, never changed in place
	live     *segment   // the last of segments, or nil

	committed atomic.Uint64

	lastNumber   uint64 // of segments; after Open only upkeep uses it
	flushWanted  chan struct{}
	upkeepWanted chan struct{}
	stop         chan struct{}
	workers      sync.WaitGroup
	close        func() error
}

// Open opens the ledger in a directory, which it makes if need be, and recovers what a killed process left there.
// On a full disk, or with no descriptors to spare, it succeeds, and Append fails until there is room.
func Open(opts Options) (*Ledger, error) {
	if opts.Dir == "" {
		return nil, errors.New("the ledger needs a directory")
	}
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.freeSpace == nil {
		opts.freeSpace = disk.Free
	}
	l := &Ledger{
		opts:         opts,
		flushWanted:  make(chan struct{}, 1),
		upkeepWanted: make(chan struct{}, 1),
		stop:         make(chan struct{}),
	}
	l.written.L = &l.mu
	l.close = sync.OnceValue(l.shutDown)
	open := l.openForWriting
	if opts.ReadOnly {
		open = l.openForReading
	}
	if err := open(); err != nil {
		l.release()
		return nil, err
	}
	return l, nil
}

func (l *Ledger) openForWriting() (err error) {
	if err := os.MkdirAll(l.opts.Dir, 0o700); err != nil {
		return l.unwritable(err)
	}
	if err := l.takeLock(); err != nil {
		return err
	}
	if err := l.load(); err != nil {
		return err
	}
	l.head, err = openHead(l.opts.Dir)
	if err != nil {
		return l.unwritable(err)
	}
	err = l.rotate()
	if errors.Is(err, errShortage) {
		l.fault = err
		signal(l.upkeepWanted)
	} else if err != nil {
		return err
	}
	l.workers.Go(l.flushLoop)
	l.workers.Go(l.upkeepLoop)
	return nil
}

func (l *Ledger) openForReading() error {
	l.fault = errReadOnly
	err := l.load()
	if !errors.Is(err, errUnsealed) {
		return err
	}
	if err := l.takeLock(); err != nil {
		return err
	}
	err = l.load()
	l.lock.Close()
	l.lock = nil
	return err
}

// takeLock waits a moment, since a reader that is recovering a segment or a dying process soon lets go.
func (l *Ledger) takeLock() error {
	const tries, pause = 20, 20 * time.Millisecond
	for range tries {
		lock, err := filelock.TryLock(l.lockPath())
		if err == nil {
			l.lock = lock
			return nil
		}
		if !errors.Is(err, filelock.ErrLocked) {
			return l.unwritable(err)
		}
		time.Sleep(pause)
	}
	return fmt.Errorf("the ledger %s is %w: stop that one with `ratelord stop`, or choose another --data-dir",
		l.opts.Dir, ErrInUse)
}

func (l *Ledger) unwritable(cause error) error {
	fix := "check the directory's owner, permissions and disk, or choose another --data-dir"
	if outOfDescriptors(cause) {
		fix = "raise `ulimit -n`"
	}
	return fmt.Errorf("cannot write the ledger in %s: %w; %s", l.opts.Dir, cause, fix)
}

// Health describes a ledger.
type Health struct {
	// Seq numbers the last event appended. While Err is nil, a Scan that starts later sees that event.
	Seq      uint64
	Bytes    int64
	Segments int
	// Err is why nothing can be appended at present.
	Err error
}

// Health does no I/O.
func (l *Ledger) Health() Health {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := Health{Seq: l.seq, Segments: len(l.segments), Err: l.fault}
	for _, s := range l.segments {
		h.Bytes += s.bytes
	}
	return h
}

// Close writes what is pending and seals the open segment.
func (l *Ledger) Close() error { return l.close() }

func (l *Ledger) shutDown() error {
	defer l.release()
	if l.opts.ReadOnly {
		return nil
	}
	close(l.stop)
	l.workers.Wait()

	err := l.holdDir()
	if err != nil {
		l.setFault(errClosed)
		return err // even closing Badger would write there
	}
	l.writeMu.Lock()
	_ = l.checkFiles() // what it cannot mend is met again below
	l.writeMu.Unlock()

	l.mu.Lock()
	for l.committed.Load() < l.seq && err == nil {
		l.mu.Unlock()
		err = l.flush()
		l.mu.Lock()
	}
	l.fault = errClosed
	l.mu.Unlock()

	if l.checkRoom(l.opts.Dir, roomToSeal) != nil {
		return err // closing Badger would write a table; the next Open recovers the segment
	}
	err = errors.Join(err, l.saveHead(true))
	if last := l.replaceLive(nil); last != nil {
		err = errors.Join(err, l.seal(last))
	}
	return err
}

func (l *Ledger) release() {
	for _, s := range l.allSegments() {
		s.discardScratch()
	}
	if l.head != nil {
		l.head.file.Close()
	}
	if l.lock != nil {
		l.lock.Close()
	}
}

func (l *Ledger) setFault(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fault = err
}

func (l *Ledger) allSegments() []*segment {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.segments
}

// signal wakes a worker, unless it has been woken already.
func signal(worker chan struct{}) {
	select {
	case worker <- struct{}{}:
	default:
	}
}
