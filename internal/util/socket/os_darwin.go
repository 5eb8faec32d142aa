package socket

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"
)

// PeekWait is in the past, since Readable asks the socket without waiting.
const PeekWait = -time.Second

const (
	pollRead   = unix.POLLIN
	pollPeer   = unix.POLLIN // with which POLLHUP is reported as soon as the peer has closed
	pollClosed = unix.POLLHUP | unix.POLLERR
)

// poll returns the events that have happened, without waiting.
func poll(fd uintptr, events int16) int {
	asked := []unix.PollFd{{Fd: int32(fd), Events: events}}
	for {
		if _, err := unix.Poll(asked, 0); !errors.Is(err, unix.EINTR) {
			return int(asked[0].Revents)
		}
	}
}

func sendQueue(fd uintptr) int {
	n, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_NWRITE) // 0 after a failure
	return n
}
