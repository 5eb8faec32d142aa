package socket

import "golang.org/x/sys/unix"

const pollHangUp = unix.POLLRDHUP

func sendQueue(fd int) (int, error) { return unix.IoctlGetInt(fd, unix.SIOCOUTQ) }

func readByte(fd int) error {
	var b [1]byte
	if _, errno := call(unix.SYS_READ, uintptr(fd), b[:]); errno != 0 {
		return errno
	}
	return nil
}
