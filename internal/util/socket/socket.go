// Package socket uses connections in ways that package net does not offer.
package socket

import (
	"net"
	"syscall"
)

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

// Readable reports whether a read would return at once, with bytes or an error.
func Readable(conn net.Conn) bool {
	return query(conn, func(fd uintptr) int { return poll(fd, pollRead) }) != 0
}

// HungUp reports whether the peer has closed or reset its side, even if bytes are still unread.
func HungUp(conn net.Conn) bool {
	return query(conn, func(fd uintptr) int { return poll(fd, pollPeer) })&pollClosed != 0
}

// Queued is how much has been written that the other end has not acknowledged, or 0 if that is not known.
func Queued(conn net.Conn) int64 { return int64(query(conn, sendQueue)) }

// query returns 0 for a connection that is closed or has no socket.
func query(conn net.Conn, ask func(fd uintptr) int) (answer int) {
	socket, ok := Beneath(conn).(syscall.Conn)
	if !ok {
		return 0
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return 0
	}
	_ = raw.Control(func(fd uintptr) { answer = ask(fd) })
	return answer
}
