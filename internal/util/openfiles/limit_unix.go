//go:build unix

package openfiles

import (
	"errors"
	"math"

	"golang.org/x/sys/unix"
)

// processLimit is 0 if there is none. Go has already raised the soft limit as far as the hard one allows.
func processLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil || limit.Cur > math.MaxInt32 {
		return 0
	}
	return int(limit.Cur)
}

// lowestFree is the descriptor that the next file would get, and beyond any ceiling if there is none.
func lowestFree() int {
	fd, err := unix.FcntlInt(uintptr(unix.Stdin), unix.F_DUPFD_CLOEXEC, 0) // Go sees to it that stdin is open
	if errors.Is(err, unix.EMFILE) {
		return math.MaxInt32
	} else if err != nil {
		return 0 // nothing is known, so nothing waits
	}
	unix.Close(fd)
	return fd
}
