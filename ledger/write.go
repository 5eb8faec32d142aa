package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// A batch closes at batchBytes, so with its last record it stays under maxValueBytes.
	batchBytes     = 32 << 10
	maxRecordBytes = 112 << 10
	maxPending     = 2048 // batches: 64 MiB
	maxSpare       = 4

	flushDelay = 20 * time.Millisecond
	// spaceCheckEvery is short enough that no other program writes roomToWrite in between.
	spaceCheckEvery = 5 * time.Millisecond
	// journalCheckEvery can be longer, since a full disk does the journal no harm.
	journalCheckEvery = 100 * time.Millisecond
)

// Append numbers a record's events, sets its Seq and returns the number of the last.
// It does no I/O and keeps no pointer. The record is written within 50 ms, or sooner by a Commit.
func (l *Ledger) Append(r *event.Record) (last uint64, err error) {
	if r.Types == 0 || r.Intent == nil {
		return 0, errors.New("a record needs a type and an intent")
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.fault != nil {
		return 0, l.fault
	}
	n := len(l.pending)
	if n == 0 || len(l.pending[n-1].records) >= batchBytes {
		if n >= maxPending {
			return 0, fmt.Errorf("the disk under %s does not keep up with the ledger: "+
				"check it, or use a faster --data-dir", l.opts.Dir)
		}
		l.pending = append(l.pending, l.emptyBatch())
	}
	if !l.pending[len(l.pending)-1].add(r, l.seq+1) {
		l.pending = l.pending[:n]
		return 0, fmt.Errorf("a record is larger than the ledger's limit of %d KiB", maxRecordBytes>>10)
	}
	r.Seq = l.seq + 1
	l.seq += uint64(r.Types.Count())
	if !l.flushDue {
		l.flushDue = true
		signal(l.flushWanted)
	}
	return l.seq, nil
}

func (l *Ledger) emptyBatch() *batch {
	if len(l.spare) == 0 {
		return new(batch)
	}
	b := l.spare[len(l.spare)-1]
	l.spare = l.spare[:len(l.spare)-1]
	*b = batch{records: b.records[:0]}
	return b
}

// Commit returns once the event numbered last, and all before it, would survive the death of the process.
// If it fails the events stay in memory, and are written when the ledger recovers.
func (l *Ledger) Commit(last uint64) error {
	if l.committed.Load() >= last {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.committed.Load() < last {
		switch {
		case l.writing:
			l.written.Wait()
		case l.fault != nil:
			return l.fault
		case last > l.seq:
			return fmt.Errorf("event %d has not been appended", last)
		default:
			l.writePending()
		}
	}
	return nil
}

// writePending writes for everyone, on the goroutine of whoever came first. It lets go of mu meanwhile.
func (l *Ledger) writePending() {
	l.writing = true
	l.mu.Unlock()
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	l.mu.Lock()
	var err error
	for n := len(l.pending); n > 0 && err == nil && l.fault == nil; n-- {
		err = l.writeOldest()
	}
	if err != nil {
		l.fault = err
		signal(l.upkeepWanted)
	}
	l.writing = false
	l.written.Broadcast()
}

func (l *Ledger) writeOldest() error {
	b := l.pending[0]
	l.pending = slices.Delete(l.pending, 0, 1)
	l.mu.Unlock()
	err := l.put(b) // writeMu keeps l.live as it is
	l.mu.Lock()
	if err != nil {
		l.pending = slices.Insert(l.pending, 0, b)
		return err
	}
	wasFull := l.liveIsFull()
	l.live.extend(b.extent)
	grown := l.live.store.size() - l.live.written
	l.live.bytes += grown
	l.live.written += grown
	l.committed.Store(b.Last)
	if len(l.spare) < maxSpare {
		l.spare = append(l.spare, b)
	}
	if !wasFull && l.liveIsFull() {
		signal(l.upkeepWanted)
	}
	return nil
}

// put first looks at the disk, unless it has just done so.
func (l *Ledger) put(b *batch) error {
	unchecked := time.Since(l.spaceChecked)
	if unchecked <= journalCheckEvery && l.live.store.journal.add(b) {
		return nil
	}
	if unchecked > spaceCheckEvery {
		if err := l.checkFiles(); err != nil {
			return err
		}
		l.spaceChecked = time.Now()
	}
	if err := l.live.store.put(b); err != nil {
		// Badger's error has lost its cause, so look for the likely ones.
		return cmp.Or(l.checkRoom(l.opts.Dir, roomToWrite), l.unwritable(err))
	}
	return nil
}

// flush commits all that has been appended.
func (l *Ledger) flush() error {
	l.mu.Lock()
	last := l.seq
	l.mu.Unlock()
	return l.Commit(last)
}

// flushLoop writes what nobody waits for. It sleeps while the ledger is idle.
func (l *Ledger) flushLoop() {
	for {
		select {
		case <-l.stop:
			return
		case <-l.flushWanted:
		}
		select {
		case <-l.stop:
			return
		case <-time.After(flushDelay):
		}
		l.mu.Lock()
		l.flushDue = false
		l.mu.Unlock()
		if l.flush() == nil { // a failure has become the ledger's fault, and is reported as that
			_ = l.saveHead(false) // only a hint here; whoever depends on it saves it again and checks
		}
	}
}
