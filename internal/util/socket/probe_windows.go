package socket

import (
	"net"
	"unsafe"

	"golang.org/x/sys/windows"
)

var wsaPoll = windows.NewLazySystemDLL("ws2_32.dll").NewProc("WSAPoll")

// HungUp reports whether the peer has closed or reset its side, even if bytes are still unread.
func HungUp(conn net.Conn) bool {
	const pollErr, pollHup, pollRead = 0x1, 0x2, 0x100
	poll := struct {
		socket          uintptr
		events, revents int16
	}{events: pollRead}
	_ = control(conn, func(fd int) error { // a failure leaves revents empty
		poll.socket = uintptr(fd)
		_, _, _ = wsaPoll.Call(uintptr(unsafe.Pointer(&poll)), 1, 0)
		return nil
	})
	return poll.revents&(pollErr|pollHup) != 0
}
