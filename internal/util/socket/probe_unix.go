//go:build linux || darwin

package socket

import (
	"errors"
	"net"
	"syscall"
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

func control(conn net.Conn, use func(fd int) error) error {
	socket, ok := Beneath(conn).(syscall.Conn)
	if !ok {
		return errors.ErrUnsupported
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	if err := raw.Control(func(fd uintptr) { useErr = use(int(fd)) }); err != nil {
		return err
	}
	return useErr
}
