//go:build !linux

package socket

import "net"

// These do the plain thing. The files for Linux say what each is for.

// Direct changes nothing.
func Direct(conn net.Conn) net.Conn { return conn }

// OnReadable cannot wait, so it calls notify at once.
func OnReadable(_ net.Conn, notify func()) (stop func()) {
	notify()
	return func() {}
}

// Unpace changes nothing.
func Unpace(net.Conn) {}
