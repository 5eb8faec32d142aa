//go:build !linux

package socket

import "net"

// OnReadable cannot wait here, so it calls notify at once. See the Linux one.
func OnReadable(_ net.Conn, notify func()) (stop func()) {
	notify()
	return func() {}
}
