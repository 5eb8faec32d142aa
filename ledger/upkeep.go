package ledger

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"
)

const (
	upkeepEvery = time.Second

	// A request is four events. A report reads up to three segments event by event, so they must stay small.
	maxSegmentEvents = 200_000
	maxSegmentBytes  = 16 << 20
	minSegmentBytes  = 64 << 10
	maxSegmentAge    = time.Hour
	// segmentsPerBound keeps a segment small beside MaxAge and MaxBytes, since it is the unit of deletion.
	segmentsPerBound = 4
)

// liveIsFull needs mu.
func (l *Ledger) liveIsFull() bool {
	most := int64(maxSegmentBytes)
	if l.opts.MaxBytes > 0 {
		most = min(most, max(l.opts.MaxBytes/segmentsPerBound, minSegmentBytes))
	}
	return l.live.written >= most || l.live.Last-l.live.First >= cmp.Or(l.opts.segmentEvents, maxSegmentEvents)
}

func (l *Ledger) segmentAge() time.Duration {
	if l.opts.MaxAge > 0 {
		return min(maxSegmentAge, l.opts.MaxAge/segmentsPerBound)
	}
	return maxSegmentAge
}

func (l *Ledger) upkeepLoop() {
	ticker := time.NewTicker(upkeepEvery)
	defer ticker.Stop()
	var logged string
	for {
		select {
		case <-l.stop:
			return
		case <-ticker.C:
		case <-l.upkeepWanted:
		}
		var problem string
		if err := l.upkeep(); err != nil {
			problem = err.Error()
		}
		if problem != logged && problem != "" {
			l.opts.Logger.Error("the ledger has a problem", "error", problem)
		} else if problem != logged {
			l.opts.Logger.Info("the ledger has recovered")
		}
		logged = problem
	}
}

// upkeep rotates, deletes and, after a fault, resumes. Deleting comes first, since it may make the room.
func (l *Ledger) upkeep() error {
	if err := l.holdDir(); err != nil {
		l.setFault(err)
		return err
	}
	l.forgetDeleted()
	l.measureLive()
	pruneErr := l.prune()
	l.writeMu.Lock()
	full := l.checkFiles()
	l.writeMu.Unlock()
	if full != nil {
		l.setFault(full)
		// Sealing now gives the log's space back, and spares a restart on this disk its recovery.
		if l.checkRoom(l.opts.Dir, roomToSeal) == nil {
			pruneErr = errors.Join(pruneErr, l.retire(l.replaceLive(nil)))
		}
		return errors.Join(full, pruneErr)
	}

	l.mu.Lock()
	due := l.fault != nil || l.live.First != 0 && (l.liveIsFull() || time.Since(l.live.opened) >= l.segmentAge())
	l.mu.Unlock()
	var rotateErr error
	if due {
		rotateErr = l.rotate()
	}
	return errors.Join(pruneErr, rotateErr, l.recoverBroken())
}

// rotate starts a new segment. Commits go on in the old one while the new one opens, and in the new one while
// the old one is sealed.
func (l *Ledger) rotate() error {
	next, err := l.createSegment()
	if err != nil {
		return err
	}
	return l.retire(l.replaceLive(next))
}

// replaceLive returns the segment that was live. A new segment ends any fault.
func (l *Ledger) replaceLive(next *segment) *segment {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	old := l.live
	l.live = next
	if next != nil {
		l.segments = append(slices.Clip(l.segments), next)
		l.fault = nil
		signal(l.flushWanted)
	}
	return old
}

func (l *Ledger) retire(s *segment) error {
	if s == nil {
		return nil
	}
	if err := l.seal(s); err != nil || s.expired || l.opts.OnSeal == nil {
		return err
	}
	l.mu.Lock()
	sealed := s.describe()
	l.mu.Unlock()
	return l.opts.OnSeal(l, sealed)
}

// recoverBroken recovers the segments that could not be sealed in their place.
func (l *Ledger) recoverBroken() (err error) {
	for _, s := range l.allSegments() {
		if !s.scratch && s.broken == nil {
			continue
		}
		if short := l.checkRoom(l.opts.Dir, roomToWrite); short != nil {
			return errors.Join(err, short)
		}
		s.mu.Lock()
		err = errors.Join(err, l.recoverSegment(s))
		s.mu.Unlock()
		if s.sealed && len(s.tables) == 0 {
			l.forget(s)
		}
	}
	return err
}

// measureLive allows for the part of the live segment that Badger has compressed by now.
func (l *Ledger) measureLive() {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	if l.live == nil {
		return
	}
	var spared int64
	for _, t := range l.live.store.db.Tables() {
		spared += int64(t.UncompressedSize) - int64(t.OnDiskSize)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.live.bytes = l.live.written - spared
}

// prune deletes the sealed segments that are too old, and the oldest while the ledger is too large.
func (l *Ledger) prune() error {
	total := l.Health().Bytes
	for _, s := range l.Segments() {
		tooOld := l.opts.MaxAge > 0 && time.Since(s.To) > l.opts.MaxAge
		tooMuch := l.opts.MaxBytes > 0 && total > l.opts.MaxBytes
		if s.Sealed && !s.segment.scratch && (tooOld || tooMuch) {
			if err := l.expire(s.segment); err != nil {
				return fmt.Errorf("deleting an old segment: %w", err)
			}
			total -= s.bytes
		}
	}
	return nil
}

func (l *Ledger) expire(s *segment) error {
	if err := l.saveHead(true); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	// The new name keeps a crash half way from looking like damage.
	renamed := l.segmentDir(s.number, expiredSuffix)
	if err := os.Rename(s.dir, renamed); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	s.expired = true
	l.forget(s)
	return os.RemoveAll(renamed)
}

func (l *Ledger) forget(s *segment) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments = slices.DeleteFunc(slices.Clone(l.segments), func(other *segment) bool { return other == s })
}
