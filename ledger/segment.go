package ledger

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"
)

// The endings of a segment's directory. A sealed one has none.
const (
	openSuffix       = ".open"
	recoveringSuffix = ".recovering"
	damagedSuffix    = ".damaged"
	expiredSuffix    = ".expired"
)

type segment struct {
	number uint64
	opened time.Time

	// The ledger's mu guards these.
	extent
	bytes   int64 // on disk
	written int64 // the same before Badger compresses it
	sealed  bool

	// mu guards the rest. Readers hold it only to fetch, so a slow one never delays sealing or retention.
	mu       sync.RWMutex
	dir      string
	store    *store // nil once sealed
	tables   []tableInfo
	scratch  bool   // dir is a temporary copy, because the ledger's disk had no room for recovery
	broken   error  // sealing failed, and recovery has yet to succeed
	expected extent // what recovery should find, as far as that is known
	expired  bool
}

func (l *Ledger) segmentDir(number uint64, suffix string) string {
	return filepath.Join(l.opts.Dir, fmt.Sprintf("%08d%s", number, suffix))
}

func (l *Ledger) createSegment() (*segment, error) {
	if err := l.checkRoom(l.opts.Dir, roomToWrite); err != nil {
		return nil, err
	}
	number := l.lastNumber + 1
	dir := l.segmentDir(number, openSuffix)
	store, err := l.openStore(dir)
	if err != nil {
		os.RemoveAll(dir)
		return nil, l.unwritable(err)
	}
	syncDir(l.opts.Dir)
	l.lastNumber = number
	return &segment{number: number, opened: time.Now(), dir: dir, store: store}, nil
}

func missing(seq uint64) error { return fmt.Errorf("event %d cannot be read", seq) }

// seal closes a segment that is no longer live. If that fails, upkeep recovers it as after a crash.
func (l *Ledger) seal(s *segment) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() { s.broken = err }()
	_ = os.Mkdir(s.dir, 0o700) // were it deleted just now, Badger would wait for it for ever
	err = s.store.close()
	s.store = nil
	s.expected = s.extent
	if s.First == 0 {
		s.expired = true
		l.forget(s)
		return os.RemoveAll(s.dir)
	}
	tables, indexErr := indexTables(s.dir)
	err = errors.Join(err, indexErr)
	if err == nil && !complete(tables, s.First, s.Last) {
		err = errors.New("its tables lack events that were written")
	}
	if err == nil {
		err = writeIndex(s.dir, tables)
	}
	if err == nil {
		err = os.Rename(s.dir, l.segmentDir(s.number, ""))
	}
	if err != nil {
		return fmt.Errorf("sealing ledger segment %s: %w", s.dir, err)
	}
	l.adopt(s, l.segmentDir(s.number, ""), tables)
	return nil
}

// adopt points a segment at its sealed form. The caller holds s.mu, unless nobody else knows of s yet.
func (l *Ledger) adopt(s *segment, dir string, tables []tableInfo) {
	s.dir = dir
	s.tables = tables
	s.broken = nil
	size := dirSize(dir)
	l.mu.Lock()
	defer l.mu.Unlock()
	s.sealed = true
	s.bytes = size
	s.extent = extent{}
	for _, t := range tables {
		s.extend(t.extent)
	}
}

func (s *segment) discardScratch() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.scratch {
		os.RemoveAll(s.dir)
	}
}
