package socket

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"
)

// maxTransfer keeps a system call short, since the scheduler cannot interrupt it.
const maxTransfer = 64 << 10

// Direct makes a TCP connection read and write without telling Go's scheduler of each system call. Those cannot
// block, yet the scheduler wakes its monitor thread for them, which costs a request 17% more CPU and would put it
// behind Squid. Any other connection is returned as it is.
func Direct(conn net.Conn) net.Conn {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return conn
	}
	c := &direct{TCPConn: tcp, raw: raw}
	c.in.init(syscall.SYS_READ)
	c.out.init(syscall.SYS_WRITE)
	return c
}

type direct struct {
	*net.TCPConn
	raw     syscall.RawConn
	in, out transfer
}

// A transfer is one direction's system call in progress. It is kept so that a call allocates nothing.
type transfer struct {
	trap    uintptr
	attempt func(fd uintptr) (done bool)

	mu    sync.Mutex
	data  []byte // never empty during a call
	n     int
	errno syscall.Errno
}

func (t *transfer) init(trap uintptr) {
	t.trap = trap
	t.attempt = t.try
}

func (t *transfer) try(fd uintptr) (done bool) {
	size := uintptr(min(len(t.data), maxTransfer))
	for {
		n, _, errno := syscall.RawSyscall(t.trap, fd, uintptr(unsafe.Pointer(&t.data[0])), size)
		t.n = int(n)
		t.errno = errno
		if errno != syscall.EINTR {
			return errno != syscall.EAGAIN
		}
	}
}

func (c *direct) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	t := &c.in
	t.mu.Lock()
	defer t.mu.Unlock()
	t.data = p
	err := c.raw.Read(t.attempt)
	t.data = nil
	if err != nil || t.errno != 0 {
		return 0, c.failure("read", err, t.errno)
	}
	if t.n == 0 {
		return 0, io.EOF
	}
	return t.n, nil
}

func (c *direct) Write(p []byte) (n int, err error) {
	t := &c.out
	t.mu.Lock()
	defer t.mu.Unlock()
	for n < len(p) {
		t.data = p[n:]
		err := c.raw.Write(t.attempt)
		t.data = nil
		if err != nil || t.errno != 0 {
			return n, c.failure("write", err, t.errno)
		}
		n += t.n
	}
	return n, nil
}

// failure words an error as package net would.
func (c *direct) failure(op string, waitErr error, errno syscall.Errno) error {
	if err, ok := errors.AsType[*net.OpError](waitErr); ok {
		err.Op = op
		return err
	}
	cause := os.NewSyscallError(op, errno)
	return &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: cause}
}
