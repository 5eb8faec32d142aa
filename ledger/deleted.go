package ledger

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dgraph-io/badger/v4"

	"github.com/ratelord/ratelord/internal/util/filelock"
)

// This file is what the writer does when someone deletes its files. The open segment is still in memory then, so it is
// written again. Sealed segments are gone, and are forgotten.

// isAt reports whether an open file is still the one at a path.
func isAt(file *os.File, path string) bool {
	open, err := file.Stat()
	if err != nil {
		return false
	}
	found, err := os.Stat(path)
	return err == nil && os.SameFile(open, found)
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func (l *Ledger) lockPath() string { return filepath.Join(l.opts.Dir, "lock") }

// holdDir takes the directory again if its lock or head was deleted. While it fails, nothing there may be touched:
// the path may be another daemon's by now.
func (l *Ledger) holdDir() error {
	l.head.mu.Lock()
	defer l.head.mu.Unlock()
	headPath := filepath.Join(l.opts.Dir, headName)
	ownHead := isAt(l.head.file, headPath)
	if !isAt(l.lock, l.lockPath()) {
		_ = os.Mkdir(l.opts.Dir, 0o700) // not its parent: without that the daemon has lost its keys too, and stops
		lock, err := filelock.TryLock(l.lockPath())
		if err == nil && !ownHead && !isMissing(headPath) {
			lock.Close()
			err = ErrInUse
		}
		if err != nil {
			return fmt.Errorf("the ledger %s has been deleted or replaced; restart ratelord", l.opts.Dir)
		}
		l.lock.Close()
		l.lock = lock
	}
	if !ownHead {
		head, err := openHead(l.opts.Dir)
		if err != nil {
			return l.unwritable(err)
		}
		l.head.file.Close()
		l.head.file = head.file
	}
	return nil
}

// checkFiles fails unless the disk has space for a commit. If the live segment was deleted, it writes that again.
// The caller holds writeMu.
func (l *Ledger) checkFiles() error {
	live := l.live
	if live == nil || !isMissing(filepath.Join(live.dir, badger.ManifestFilename)) {
		return l.checkSpace(l.opts.Dir, roomToWrite)
	}
	if err := l.holdDir(); err != nil {
		return err
	}
	if err := l.checkRoom(l.opts.Dir, roomToWrite); err != nil {
		return err
	}
	l.opts.Logger.Warn("the ledger's open segment was deleted, and is being written again from memory",
		"path", live.dir)
	if err := l.rewrite(live); err != nil {
		return l.unwritable(err)
	}
	return nil
}

// rewrite gives the live segment a new database with the same events. After a failure it is no longer live.
func (l *Ledger) rewrite(s *segment) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	batches, err := s.store.fetchAll(s.extent)
	if os.MkdirAll(s.dir, 0o700) == nil {
		_ = s.store.abandon() // it misses its files, which are replaced next
	}
	s.store = nil
	err = errors.Join(err, os.RemoveAll(s.dir))
	if err == nil {
		s.store, err = l.openStoreWith(s.dir, batches)
	}
	if err != nil {
		s.expired = true
		l.forget(s)
		l.mu.Lock()
		l.live = nil
		l.fault = l.unwritable(err)
		l.mu.Unlock()
	}
	return err
}

func (s *store) fetchAll(of extent) (all []batch, err error) {
	for after := max(of.First, 1) - 1; after < of.Last; {
		batches, reached, err := s.fetch(after, of.Last, func(extent) bool { return true })
		if err != nil {
			return nil, err
		}
		all = append(all, batches...)
		after = reached
	}
	return all, nil
}

func (l *Ledger) openStoreWith(dir string, batches []batch) (*store, error) {
	s, err := l.openStore(dir)
	if err != nil {
		return nil, err
	}
	for _, b := range batches {
		if err := b.unpack(new([]byte)); err != nil {
			return nil, err
		}
		if err := s.put(&b); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// forgetDeleted drops the sealed segments whose directories are gone.
func (l *Ledger) forgetDeleted() {
	entries, err := os.ReadDir(l.opts.Dir)
	if err != nil {
		return
	}
	byName := func(e os.DirEntry, name string) int { return strings.Compare(e.Name(), name) }
	for _, s := range l.allSegments() {
		if !s.sealed || s.scratch {
			continue
		}
		_, found := slices.BinarySearchFunc(entries, filepath.Base(s.dir), byName)
		if !found {
			l.opts.Logger.Warn("a segment of the ledger was deleted, so reports lack its events", "path", s.dir)
			s.mu.Lock()
			s.expired = true
			s.mu.Unlock()
			l.forget(s)
		}
	}
}
