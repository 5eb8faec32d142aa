package ledger

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"strings"
	"sync"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
)

const (
	memTableBytes = 1 << 20 // Badger's heap is about seven times this
	// largestMemTable is the most that any release has used. Badger crashes on a log that outgrows its memtable.
	largestMemTable = 2 << 20
	// maxValueBytes is just under Badger's limit of 15% of a memtable. Larger values would go to its value log, which
	// is not kept.
	maxValueBytes = 150 << 10
	blockBytes    = 32 << 10
	compression   = options.Snappy
)

// errStoreFailed is what a store answers once a write has failed. Its segment is then recovered as after a crash.
var errStoreFailed = errors.New("a write to it has failed")

// A store holds an open segment's batches: the newest in a journal, and the rest in Badger.
// One goroutine at a time may put, while any number fetch.
type store struct {
	db *badger.DB
	// journal is nil where each commit must reach the disk, beside which Badger's cost is nothing.
	journal *journal
	value   []byte // write's buffer
	written int64  // as given to Badger

	// mu is held to begin a read, and throughout a write. A write that cannot make its file leaves Badger without a
	// memtable, and the next read or write would end the process.
	mu     sync.Mutex
	failed bool
}

func (l *Ledger) openStore(dir string) (*store, error) {
	db, err := l.openBadger(dir, memTableBytes)
	if err != nil {
		return nil, err
	}
	if l.opts.Sync {
		return &store{db: db}, nil
	}
	journal, err := createJournal(dir)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &store{db: db, journal: journal}, nil
}

// openBadger opens a database that never compacts: keys only rise, so its tables do not overlap.
// Managed mode spares each commit the goroutines that hand out timestamps.
func (l *Ledger) openBadger(dir string, memTable int64) (*badger.DB, error) {
	return badger.OpenManaged(badger.DefaultOptions(dir).
		WithSyncWrites(l.opts.Sync).WithLogger(badgerLog{l.opts.Logger}).WithMetricsEnabled(false).
		WithDetectConflicts(false).WithBypassLockGuard(true).
		WithMemTableSize(memTable).WithNumMemtables(2).WithBaseTableSize(memTable * 3 / 2).
		WithNumCompactors(0).WithNumLevelZeroTablesStall(math.MaxInt32).
		WithValueThreshold(maxValueBytes).WithValueLogFileSize(1 << 20).
		WithCompression(compression).WithBlockSize(blockBytes).
		WithBlockCacheSize(8 * blockBytes).WithBloomFalsePositive(0).
		WithChecksumVerificationMode(options.OnBlockRead))
}

func (s *store) put(b *batch) error {
	if s.journal.add(b) {
		return nil
	}
	if err := s.journal.empty(s.write); err != nil {
		return err
	}
	if s.journal.add(b) {
		return nil
	}
	return s.write(b)
}

func (s *store) write(b *batch) error {
	const overhead = 64 // Badger's key, checksums and end of transaction
	s.value = b.appendValue(s.value[:0])
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failed {
		return errStoreFailed
	}
	txn := s.db.NewTransactionAt(1, true)
	defer txn.Discard()
	if err := txn.Set(batchKey(b.Last), s.value); err != nil {
		return err
	}
	s.written += int64(len(s.value)) + overhead
	err := txn.CommitAt(1, nil)
	s.failed = err != nil
	return err
}

func (s *store) newIterator(txn *badger.Txn) (*badger.Iterator, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failed {
		return nil, errStoreFailed
	}
	return txn.NewIterator(badger.IteratorOptions{}), nil
}

// size is the bytes taken, before Badger compresses them.
func (s *store) size() int64 {
	if s.journal == nil {
		return s.written
	}
	return s.written + int64(s.journal.used)
}

// close leaves every batch in a table. If it fails, the rest are still in the journal's file.
func (s *store) close() error { return errors.Join(s.journal.empty(s.write), s.abandon()) }

// abandon writes nothing more.
func (s *store) abandon() error { return errors.Join(s.journal.close(), s.db.Close()) }

// fetch copies some batches, from the one that holds event after+1. It passes over those that
// are not wanted, and returns how far it came.
func (s *store) fetch(after, through uint64, wanted func(extent) bool) (batches []batch, reached uint64, err error) {
	newest := s.journal.copy() // first, so that what leaves the journal meanwhile is found in Badger
	txn := s.db.NewTransactionAt(1, false)
	defer txn.Discard()
	it, err := s.newIterator(txn)
	if err != nil {
		return nil, 0, err
	}
	defer it.Close()
	size := 0
	for it.Seek(batchKey(after + 1)); after < through && size < batchBytes; it.Next() {
		if !it.Valid() {
			if newest.First > after+1 || newest.Last < through {
				return nil, 0, missing(after + 1)
			}
			if wanted(newest.extent) {
				batches = append(batches, newest)
			}
			return batches, newest.Last, nil
		}
		err := it.Item().Value(func(value []byte) error {
			b, err := parseBatch(value)
			if err != nil {
				return err
			}
			if b.First > after+1 {
				return missing(after + 1)
			}
			after = b.Last
			if wanted(b.extent) {
				b.records = slices.Clone(b.records)
				batches = append(batches, b)
				size += len(value)
			}
			return nil
		})
		if err != nil {
			return nil, 0, err
		}
	}
	return batches, after, nil
}

// badgerLog passes on Badger's errors. The rest is advice on tuning.
type badgerLog struct{ *slog.Logger }

func (b badgerLog) Errorf(format string, args ...any) {
	b.Error("ledger storage failed", "error", strings.TrimSpace(fmt.Sprintf(format, args...)))
}
func (badgerLog) Warningf(string, ...any) {}
func (badgerLog) Infof(string, ...any)    {}
func (badgerLog) Debugf(string, ...any)   {}
