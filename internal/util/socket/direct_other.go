//go:build !linux

package socket

import "net"

// Direct changes nothing here. See the Linux one.
func Direct(conn net.Conn) net.Conn { return conn }
