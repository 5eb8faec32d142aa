package socket

import "golang.org/x/sys/unix"

const pollHangUp = unix.POLLHUP

func sendQueue(fd int) (int, error) { return unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_NWRITE) }

func readByte(fd int) error {
	var b [1]byte
	_, err := unix.Read(fd, b[:])
	return err
}
