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
// block, yet the scheduler wakes its monitor thread for them, which costs an idle daemon a fifth of the time that it
// adds to a request. Any other connection is returned as it is.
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
	c.in.trap, c.in.attempt = syscall.SYS_READ, c.in.try
	c.out.trap, c.out.attempt = syscall.SYS_WRITE, c.out.try
	return c
}

type direct struct {
	*net.TCPConn
	raw     syscall.RawConn
	in, out transfer
}

// A transfer is one direction's call in progress. It is kept so that a call allocates nothing.
type transfer struct {
	trap    uintptr
	attempt func(fd uintptr) (done bool)

	mu    sync.Mutex
	data  []byte
	n     int
	errno syscall.Errno
}

func (t *transfer) try(fd uintptr) (done bool) {
	t.n, t.errno = call(t.trap, fd, t.data)
	return t.errno != syscall.EAGAIN
}

// call reads or writes p, which is not empty.
func call(trap, fd uintptr, p []byte) (int, syscall.Errno) {
	for {
		n, _, errno := syscall.RawSyscall(trap, fd, uintptr(unsafe.Pointer(&p[0])), uintptr(min(len(p), maxTransfer)))
		if errno == 0 {
			return int(n), 0
		} else if errno != syscall.EINTR {
			return 0, errno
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
	if t.data = nil; err != nil || t.errno != 0 {
		return 0, c.failure("read", err, t.errno)
	} else if t.n == 0 {
		return 0, io.EOF
	}
	return t.n, nil
}

func (c *direct) Write(p []byte) (n int, err error) {
	t := &c.out
	t.mu.Lock()
	defer t.mu.Unlock()
	for ; n < len(p); n += t.n {
		t.data = p[n:]
		err := c.raw.Write(t.attempt)
		if t.data = nil; err != nil || t.errno != 0 {
			return n, c.failure("write", err, t.errno)
		}
	}
	return n, nil
}

// failure words an error as package net would.
func (c *direct) failure(op string, waitErr error, errno syscall.Errno) error {
	if err, ok := errors.AsType[*net.OpError](waitErr); ok {
		err.Op = op
		return err
	}
	return &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: os.NewSyscallError(op, errno)}
}
