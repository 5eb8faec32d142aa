//go:build !linux && !darwin && !windows

package socket

import "net"

// HungUp cannot be known here.
func HungUp(net.Conn) bool { return false }
