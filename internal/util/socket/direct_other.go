//go:build !linux

package socket

import "net"

// Direct changes nothing, except on Linux.
func Direct(conn net.Conn) net.Conn { return conn }
