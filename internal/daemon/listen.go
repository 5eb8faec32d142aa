package daemon

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"

	"github.com/ratelord/ratelord/internal/daemon/handover"
)

// listenTCP opens the address that a flag gave.
func listenTCP(flag, address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	if err == nil {
		return l, nil
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	// Matched by text, since Windows has its own code for it.
	if text := err.Error(); strings.Contains(text, "address already in use") ||
		strings.Contains(text, "Only one usage") {
		return nil, fmt.Errorf("%s is already in use; stop what listens there (`ratelord stop`, if it is ratelord), "+
			"or choose another port with --%s", address, flag)
	}
	return nil, fmt.Errorf("cannot listen on %q (%w); give --%s as HOST:PORT, such as 127.0.0.1:7467", address,
		err, flag)
}

// beyondLoopback is judged before listening, so that an unguarded port is never open even for a moment.
func beyondLoopback(address string) bool {
	resolved, err := net.ResolveTCPAddr("tcp", address)
	return err == nil && !resolved.IP.IsLoopback()
}

// A socketListener is a Unix socket whose file can be made again, since a cleaner of old files may take it.
type socketListener struct {
	path string

	mu     sync.Mutex
	inner  *net.UnixListener
	file   os.FileInfo
	closed bool
	// keep says that another process has the socket too, so its file is to stay.
	keep bool
}

// listenSocket replaces a dead daemon's socket. The ledger's lock has shown that none is alive.
func listenSocket(path string) (*socketListener, error) {
	os.Remove(path)
	l := &socketListener{path: path}
	if err := l.bind(); err != nil {
		return nil, err
	}
	return l, nil
}

// inheritSocket is listenSocket, unless a predecessor has handed the socket over.
func inheritSocket(inherited handover.Sockets, name, path string) (net.Listener, error) {
	given, err := inherited.Listen(name)
	if err != nil {
		return nil, err
	}
	if inner, ok := given.(*net.UnixListener); ok {
		if file, err := os.Lstat(path); err == nil {
			return &socketListener{path: path, inner: inner, file: file, keep: true}, nil
		}
		inner.Close()
	}
	made, err := listenSocket(path)
	if err != nil {
		return nil, err
	}
	return made, nil
}

func (l *socketListener) keepFile(keep bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.keep = keep
}

// File returns a copy of the socket.
func (l *socketListener) File() (*os.File, error) { return l.current().File() }

func (l *socketListener) bind() error {
	inner, err := net.ListenUnix("unix", &net.UnixAddr{Net: "unix", Name: l.path})
	if err != nil {
		return fmt.Errorf("%w; a socket's path may have about 100 bytes, so try a shorter --data-dir", err)
	}
	if err = os.Chmod(l.path, 0o600); err == nil {
		l.file, err = os.Lstat(l.path)
	}
	if err != nil {
		inner.Close()
		return err
	}
	inner.SetUnlinkOnClose(false)
	l.inner = inner
	return nil
}

// present reports whether the file at the path is this socket's.
func (l *socketListener) present() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	file, err := os.Lstat(l.path)
	return err == nil && os.SameFile(file, l.file)
}

// rebind makes the file again. It fails if another has taken its place.
func (l *socketListener) rebind() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil
	}
	old := l.inner
	if err := l.bind(); err != nil {
		return err
	}
	return old.Close()
}

func (l *socketListener) current() *net.UnixListener {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.inner
}

func (l *socketListener) Accept() (net.Conn, error) {
	for {
		inner := l.current()
		if conn, err := inner.Accept(); err == nil || inner == l.current() {
			return conn, err
		}
	}
}

func (l *socketListener) Addr() net.Addr { return l.current().Addr() }

// Close leaves a successor's file alone.
func (l *socketListener) Close() error {
	present := l.present()
	l.mu.Lock()
	defer l.mu.Unlock()
	if present && !l.closed && !l.keep {
		os.Remove(l.path)
	}
	l.closed = true
	return l.inner.Close()
}
