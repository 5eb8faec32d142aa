package socket

import (
	"net"

	"golang.org/x/sys/unix"
)

// Unpace gives a loopback connection the congestion control that every Linux has, and that sends without pacing.
// Where the system's default is BBR, its timers slow a bulk transfer by up to a tenth, on a path with nothing to congest.
func Unpace(conn net.Conn) {
	if peer, ok := conn.RemoteAddr().(*net.TCPAddr); ok && peer.IP.IsLoopback() {
		_ = control(conn, func(fd int) error { // the default serves too
			return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
		})
	}
}
