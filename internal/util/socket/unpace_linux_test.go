package socket

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"
)

// distant is a connection that seems to come from another machine.
type distant struct{ *net.TCPConn }

func (distant) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)} }

func TestOnlyALoopbackConnectionIsUnpaced(t *testing.T) {
	conn, _ := pair(t)
	algorithm := func() (name string) {
		if err := control(conn, func(fd int) (err error) {
			name, err = unix.GetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
			return err
		}); err != nil {
			t.Fatal(err)
		}
		return name
	}
	usual := algorithm()
	if Unpace(distant{conn}); algorithm() != usual {
		t.Errorf("a distant client has %s in place of %s", algorithm(), usual)
	}
	if Unpace(conn); algorithm() != "reno" {
		t.Errorf("a client on this machine has %s", algorithm())
	}
}
