package socket

import (
	"net"
	"sync/atomic"
	"testing"
	"time"
)

func TestOnReadableTellsOnlyThoseWhoStillWaitOnAConnectionThatSpoke(t *testing.T) {
	var wrong atomic.Int64
	silent, _ := pair(t)
	defer OnReadable(silent, func() { wrong.Add(1) })()
	near, far := pair(t)
	for range 3 {
		OnReadable(near, func() { wrong.Add(1) })()
		told := make(chan struct{})
		stop := OnReadable(near, func() { close(told) })
		_, _ = far.Write([]byte{1})
		select {
		case <-told:
		case <-time.After(30 * time.Second):
			t.Fatal("nobody was told of the byte")
		}
		stop()
		_, _ = near.Read(make([]byte, 1))
	}
	if wrong.Load() > 0 {
		t.Errorf("%d were told wrongly", wrong.Load())
	}
}

func TestOnReadableTellsAtOnceWhereItCannotWait(t *testing.T) {
	closed, _ := pair(t)
	closed.Close()
	pipe, _ := net.Pipe()
	for _, conn := range []net.Conn{closed, pipe} {
		told := false
		if OnReadable(conn, func() { told = true })(); !told {
			t.Errorf("a %T is waited on for ever", conn)
		}
	}
}
