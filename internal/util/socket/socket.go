// Package socket uses TCP connections in ways that package net does not offer.
package socket

import (
	"errors"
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

func control(conn net.Conn, use func(fd int) error) error {
	socket, ok := Beneath(conn).(syscall.Conn)
	if !ok {
		return errors.ErrUnsupported
	}
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	if err := raw.Control(func(fd uintptr) { useErr = use(int(fd)) }); err != nil {
		return err
	}
	return useErr
}
