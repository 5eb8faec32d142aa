// Package filelock lets processes take turns. The system drops a lock when its holder dies.
package filelock

import (
	"errors"
	"fmt"
	"os"
)

// ErrLocked means that someone else holds the lock.
var ErrLocked = errors.New("it is locked")

// Lock makes the file if need be, and waits until no one else holds it.
func Lock(path string) (unlock func(), err error) {
	file, err := openLocked(path, lock)
	if err != nil {
		return nil, err
	}
	return func() { file.Close() }, nil
}

// TryLock is Lock, but fails with ErrLocked instead of waiting. Closing the file unlocks it.
func TryLock(path string) (*os.File, error) { return openLocked(path, tryLock) }

func openLocked(path string, lock func(*os.File) error) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	if err := lock(file); err != nil {
		file.Close()
		return nil, fmt.Errorf("lock %s: %w", path, err)
	}
	return file, nil
}
