//go:build unix

package ledger

import (
	"errors"
	"math"
	"os"

	"golang.org/x/sys/unix"
)

// lockFile holds a lock until the file is closed or the process dies.
func lockFile(path string) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		f.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, ErrInUse
		}
		return nil, err
	}
	return f, nil
}

func freeSpace(dir string) (int64, error) {
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil {
		return 0, err
	}
	if fs.Blocks == 0 { // a file system that states no size
		return math.MaxInt64, nil
	}
	return int64(min(float64(fs.Bavail)*float64(fs.Bsize), 1<<62)), nil
}
