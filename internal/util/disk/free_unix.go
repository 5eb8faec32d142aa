//go:build unix

package disk

import "golang.org/x/sys/unix"

// unlimited stands for any size that a file system does not state, or that would overflow.
const unlimited = 1 << 62

func free(dir string) (int64, error) {
	var fs unix.Statfs_t
	if err := unix.Statfs(dir, &fs); err != nil {
		return 0, err
	}
	if fs.Blocks == 0 {
		return unlimited, nil
	}
	return int64(min(float64(fs.Bavail)*float64(fs.Bsize), unlimited)), nil
}
