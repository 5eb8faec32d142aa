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
	ownLock, ownHead := isAt(l.lock, l.lockPath()), isAt(l.head.file, headPath)
	if !ownLock {
		_ = os.Mkdir(l.opts.Dir, 0o700) // not its parent: without that the daemon has lost its keys too, and stops
		lock, err := lockFile(l.lockPath())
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

// checkFiles fails unless a batch can safely go to Badger, which waits for ever, or crashes, if it cannot make a file.
// The caller holds writeMu.
func (l *Ledger) checkFiles() error {
	live := l.live
	if live == nil || !isMissing(filepath.Join(live.dir, badger.ManifestFilename)) {
		return l.checkSpace(roomToWrite)
	}
	if err := l.holdDir(); err != nil {
		return err
	}
	if err := l.checkSpace(roomToWrite); err != nil {
		return err
	}
	l.opts.Logger.Warn("the ledger's open segment was deleted, and is being written again from memory", "path", live.dir)
	if err := l.rewrite(live); err != nil {
		return l.unwritable(err)
	}
	return nil
}

// rewrite gives the live segment a new database with the same events. After a failure it is no longer live.
func (l *Ledger) rewrite(s *segment) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var batches []batch
	for reached := max(s.First, 1) - 1; reached < s.Last && err == nil; {
		var more []batch
		more, reached, err = s.store.fetch(reached, s.Last, func(extent) bool { return true })
		batches = append(batches, more...)
	}
	if os.MkdirAll(s.dir, 0o700) == nil {
		_ = s.store.abandon() // it misses its files, which are replaced next
	}
	s.store = nil
	if err = errors.Join(err, os.RemoveAll(s.dir)); err == nil {
		s.store, err = l.openStore(s.dir)
	}
	for i := 0; i < len(batches) && err == nil; i++ {
		if err = batches[i].unpack(new([]byte)); err == nil {
			err = s.store.put(&batches[i])
		}
	}
	if err != nil {
		s.store, s.expired = nil, true
		l.forget(s)
		l.mu.Lock()
		l.live, l.fault = nil, l.unwritable(err)
		l.mu.Unlock()
	}
	return err
}

// forgetDeleted drops the sealed segments whose directories are gone.
func (l *Ledger) forgetDeleted() {
	entries, err := os.ReadDir(l.opts.Dir)
	if err != nil {
		return
	}
	for _, s := range l.allSegments() {
		if !s.sealed || s.scratch {
			continue
		}
		_, found := slices.BinarySearchFunc(entries, filepath.Base(s.dir), func(e os.DirEntry, name string) int { return strings.Compare(e.Name(), name) })
		if !found {
			l.opts.Logger.Warn("a segment of the ledger was deleted, so reports lack its events", "path", s.dir)
			s.mu.Lock()
			s.expired = true
			s.mu.Unlock()
			l.forget(s)
		}
	}
}
