package ledger

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// errUnsealed tells a reader that it must take the lock and load again.
var errUnsealed = errors.New("a segment is open")

// load finds the segments, and recovers those that were left open.
func (l *Ledger) load() error {
	entries, err := os.ReadDir(l.opts.Dir)
	if err != nil {
		return fmt.Errorf("reading the ledger: %w", err)
	}
	isOpen := func(e os.DirEntry) bool { return filepath.Ext(e.Name()) == openSuffix }
	if l.lock == nil && slices.ContainsFunc(entries, isOpen) {
		return errUnsealed
	}
	h, err := readHead(l.opts.Dir)
	if err != nil {
		return err
	}
	l.seq = h.Last
	l.lastNumber = h.Segment

	var sealed uint64
	for _, entry := range entries { // by name, so a sealed segment comes just before what is left of its open form
		suffix := filepath.Ext(entry.Name())
		number, err := strconv.ParseUint(strings.TrimSuffix(entry.Name(), suffix), 10, 64)
		dir := l.segmentDir(number, suffix)
		if err != nil || filepath.Base(dir) != entry.Name() {
			continue
		}
		l.lastNumber = max(l.lastNumber, number)
		s := &segment{number: number}
		switch {
		case suffix == "":
			tables, err := readIndex(dir)
			if err != nil {
				return err
			}
			l.adopt(s, dir, tables)
			sealed = number
		case suffix == damagedSuffix:
			l.reportLoss(dir)
		case suffix == openSuffix && number != sealed:
			if number == h.Segment {
				s.expected = extent{First: h.First, Last: h.Last}
			}
			if err := l.recoverSegment(s); err != nil {
				return err
			}
		case l.lock != nil && (suffix == openSuffix || suffix == recoveringSuffix || suffix == expiredSuffix):
			os.RemoveAll(dir) // a leftover; if it stays, the next start tries again
		}
		if len(s.tables) > 0 || s.scratch {
			l.segments = append(l.segments, s)
			l.seq = max(l.seq, s.Last)
		}
	}
	l.committed.Store(l.seq)
	return nil
}

func (l *Ledger) reportLoss(dir string) {
	l.opts.Logger.Error("some events were lost to a power cut or a damaged disk; "+
		"the rest are in the ledger, and the original files are kept: delete them to end this message", "path", dir)
}

// workDir makes the directory in which a segment is recovered: beside it or, if that disk is full, among the
// temporary files.
func (l *Ledger) workDir(number uint64) (dir string, scratch bool, err error) {
	if full := l.checkRoom(l.opts.Dir, roomToWrite); full != nil {
		dir, err = os.MkdirTemp("", "ratelord-ledger-")
		if err != nil {
			return "", false, full
		}
		if l.checkRoom(dir, roomToWrite) != nil {
			os.Remove(dir)
			return "", false, full
		}
		return dir, true, nil
	}
	dir = l.segmentDir(number, recoveringSuffix)
	os.RemoveAll(dir)
	if err := os.Mkdir(dir, 0o700); err != nil {
		return "", false, l.unwritable(err)
	}
	return dir, false, nil
}

// recoverSegment seals a segment that was left open. It works on a copy, since Badger's recovery destroys what it
// cannot read. A scratch copy is only for reading, and upkeep comes back to its segment when there is room.
func (l *Ledger) recoverSegment(s *segment) error {
	original := l.segmentDir(s.number, openSuffix)
	work, scratch, err := l.workDir(s.number)
	if err != nil {
		return err
	}
	tables, err := l.rebuild(original, work)
	if err != nil {
		os.RemoveAll(work)
		return err
	}
	if s.scratch {
		os.RemoveAll(s.dir)
	}
	s.scratch = scratch
	if scratch {
		l.adopt(s, work, tables)
		return nil
	}

	sealed := l.segmentDir(s.number, "")
	if len(tables) == 0 {
		err = os.RemoveAll(work)
	} else {
		err = os.Rename(work, sealed)
	}
	if err != nil {
		s.broken = l.unwritable(err)
		return s.broken
	}
	syncDir(l.opts.Dir)
	l.adopt(s, sealed, tables)
	if complete(tables, s.expected.First, s.expected.Last) {
		return os.RemoveAll(original)
	}
	l.reportLoss(l.segmentDir(s.number, damagedSuffix))
	return os.Rename(original, l.segmentDir(s.number, damagedSuffix))
}

// rebuild makes a sealed segment in work from the logs, journal and tables of original. Badger's other files hold no
// events, so it does not matter in what state a crash left them.
func (l *Ledger) rebuild(original, work string) ([]tableInfo, error) {
	err := eachFile(original, ".mem", func(name string, log []byte) error {
		// A log is mostly unused zeros. Badger refuses one of length 0, and needs only a few to see the end.
		const endMark = 64
		log = append(bytes.TrimRight(log, "\x00"), make([]byte, endMark)...)
		return os.WriteFile(filepath.Join(work, name), log, 0o600)
	})
	if err != nil {
		return nil, l.unwritable(err)
	}
	db, err := l.openBadger(work, largestMemTable)
	if err != nil {
		return nil, damagedSegment(original, err)
	}
	if err := db.Close(); err != nil { // turns each log into a table
		return nil, l.unwritable(err)
	}
	if err := l.recoverJournal(original, work); err != nil {
		return nil, err
	}
	err = eachFile(original, tableExt, func(name string, table []byte) error {
		target := filepath.Join(work, "early-"+name)
		if os.Link(filepath.Join(original, name), target) == nil {
			return nil
		}
		return writeSynced(target, table)
	})
	if err != nil {
		return nil, l.unwritable(err)
	}
	tables, err := indexTables(work)
	if err != nil {
		return nil, damagedSegment(original, err)
	}
	if err := writeIndex(work, tables); err != nil {
		return nil, l.unwritable(err)
	}
	return tables, nil
}

// recoverJournal gives the journal's batches a table of their own, since they may repeat the end of a log, or follow
// a gap.
func (l *Ledger) recoverJournal(original, work string) error {
	file, err := os.ReadFile(filepath.Join(original, journalName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	var newest batch
	if err == nil {
		newest, err = readJournal(file)
	}
	if err != nil {
		return damagedSegment(original, err)
	}
	if newest.First == 0 {
		return nil
	}
	db, err := l.openBadger(work, memTableBytes)
	if err == nil {
		err = errors.Join((&store{db: db}).write(&newest), db.Close())
	}
	if err != nil {
		return l.unwritable(err)
	}
	return nil
}
