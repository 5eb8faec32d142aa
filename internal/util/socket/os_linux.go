package socket

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// PeekWait is in the past, since Readable asks the socket without waiting.
const PeekWait = -time.Second

const (
	pollRead   = unix.POLLIN
	pollPeer   = unix.POLLRDHUP
	pollClosed = unix.POLLRDHUP | unix.POLLHUP | unix.POLLERR
)

// poll returns the events that have happened, without waiting. It makes a raw system call for Direct's reason.
func poll(fd uintptr, events int16) int {
	asked := unix.PollFd{Fd: int32(fd), Events: events}
	var noWait unix.Timespec
	for {
		_, _, errno := unix.RawSyscall6(unix.SYS_PPOLL,
			uintptr(unsafe.Pointer(&asked)), 1, uintptr(unsafe.Pointer(&noWait)), 0, 0, 0)
		if errno != unix.EINTR {
			return int(asked.Revents)
		}
	}
}

func sendQueue(fd uintptr) int {
	n, _ := unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) // 0 after a failure
	return n
}
