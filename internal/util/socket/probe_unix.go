//go:build linux || darwin

package socket

import (
	"errors"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// PeekWait is in the past, since Readable asks the socket without waiting.
const PeekWait = -time.Second

// Readable reports whether a read would return at once, with bytes or an error. It may use up a byte.
func Readable(conn net.Conn) bool {
	return !errors.Is(control(conn, readByte), unix.EAGAIN)
}

// Queued is how much has been written that the other end has not acknowledged, or 0 if that is not known.
func Queued(conn net.Conn) int64 {
	var n int
	if control(conn, func(fd int) (err error) { n, err = sendQueue(fd); return err }) != nil {
		return 0
	}
	return int64(n)
}

// HungUp reports whether the peer has closed or reset its side, even if bytes are still unread.
func HungUp(conn net.Conn) bool {
	var events int16
	_ = control(conn, func(fd int) error { // a failure leaves events empty
		fds := []unix.PollFd{{Fd: int32(fd), Events: pollHangUp}}
		_, err := unix.Poll(fds, 0)
		for errors.Is(err, unix.EINTR) {
			_, err = unix.Poll(fds, 0)
		}
		events = fds[0].Revents
		return err
	})
	return events&(pollHangUp|unix.POLLHUP|unix.POLLERR) != 0
}
