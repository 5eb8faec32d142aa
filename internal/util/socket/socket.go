// Package socket uses TCP connections in ways that package net does not offer.
package socket

import "net"

// Beneath takes off TLS, and any other layer that has a NetConn method.
func Beneath(conn net.Conn) net.Conn {
	for {
		layer, ok := conn.(interface{ NetConn() net.Conn })
		if !ok {
			return conn
		}
		conn = layer.NetConn()
	}
}
