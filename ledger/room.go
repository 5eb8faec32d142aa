package ledger

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
)

// Badger does not survive a shortage. It writes through memory maps, so a full disk is a fatal signal. When it cannot
// make a file, opening it may end the process, and closing it waits for ever. So the ledger looks first.
const (
	// Commits stop while there is still room to seal the open segment.
	roomToWrite = 32 << 20
	roomToSeal  = 16 << 20
	// spareFiles is twice what a new segment opens, since connections take descriptors meanwhile.
	spareFiles = 16
)

// errShortage ends the text of each fault that passes. Those texts have no figure that moves: they reach clients,
// and some retry whenever an error changes.
var errShortage = errors.New("the ledger resumes by itself")

// checkSpace is cheap enough to come before a commit.
func (l *Ledger) checkSpace(dir string, need int64) error {
	free, err := l.opts.freeSpace(dir)
	if err != nil {
		return l.unwritable(err)
	}
	if free < need {
		return fmt.Errorf("the disk under %s is full (under %d MiB free): free some space, and %w",
			dir, need>>20, errShortage)
	}
	return nil
}

// checkRoom comes before Badger is opened or closed in dir.
func (l *Ledger) checkRoom(dir string, need int64) error {
	if err := l.checkSpace(dir, need); err != nil {
		return err
	}
	err := tryFiles(dir, spareFiles)
	switch {
	case err == nil:
		return nil
	case outOfDescriptors(err):
		return fmt.Errorf("ratelord has too many open files to write its ledger: "+
			"close some connections or raise `ulimit -n`, and %w", errShortage)
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fmt.Errorf("the disk under %s is full (no inodes free): delete some files, and %w", dir, errShortage)
	}
	return l.unwritable(err)
}

// tryFiles makes n files, has them all open at once, and deletes them. That tests descriptors, inodes and quotas
// alike, also on the file systems whose count of inodes means nothing.
func tryFiles(dir string, n int) error {
	for i := range n {
		file, err := os.OpenFile(filepath.Join(dir, fmt.Sprint("probe-", i)), os.O_WRONLY|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		defer os.Remove(file.Name())
		defer file.Close()
	}
	return nil
}

func outOfDescriptors(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}
