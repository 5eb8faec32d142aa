package socket

import (
	"time"
	"unsafe"

	"golang.org/x/sys/windows"
)

// PeekWait is in the past, since Readable asks the socket without waiting.
const PeekWait = -time.Second

const (
	pollRead   = 0x100 // POLLRDNORM
	pollPeer   = pollRead
	pollClosed = 0x1 | 0x2 // POLLERR and POLLHUP
)

var wsaPoll = windows.NewLazySystemDLL("ws2_32.dll").NewProc("WSAPoll")

// poll returns the events that have happened, without waiting.
func poll(fd uintptr, events int16) int {
	asked := struct {
		socket          uintptr
		events, revents int16
	}{socket: fd, events: events}
	_, _, _ = wsaPoll.Call(uintptr(unsafe.Pointer(&asked)), 1, 0) // a failure leaves revents empty
	return int(asked.revents)
}

func sendQueue(uintptr) int { return 0 }
