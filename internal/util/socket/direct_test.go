package socket

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"testing"
	"time"
)

func pair(t *testing.T) (near, far *net.TCPConn) {
	t.Helper()
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	if near, err = net.DialTCP("tcp", nil, l.Addr().(*net.TCPAddr)); err == nil {
		far, err = l.AcceptTCP()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { near.Close(); far.Close() })
	return near, far
}

func TestDirectCarriesMoreThanTheSocketHolds(t *testing.T) {
	near, far := pair(t)
	sent := make([]byte, 24<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	go func() {
		if n, err := Direct(near).Write(sent); n != len(sent) || err != nil {
			t.Errorf("wrote %d: %v", n, err)
		}
		near.Close()
	}()
	if got, err := io.ReadAll(Direct(far)); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("read %d of %d bytes: %v", len(got), len(sent), err)
	}
}

func TestDirectFailsAsAPlainConnectionDoes(t *testing.T) {
	read := func(c net.Conn) error { _, err := c.Read(make([]byte, 8)); return err }
	flood := func(c net.Conn) (err error) {
		for block := make([]byte, 1<<20); err == nil; {
			_, err = c.Write(block)
		}
		return err
	}
	soon := func() time.Time { return time.Now().Add(20 * time.Millisecond) }
	for name, fail := range map[string]func(c net.Conn, far *net.TCPConn) error{
		"end":   func(c net.Conn, far *net.TCPConn) error { far.Close(); return read(c) },
		"reset": func(c net.Conn, far *net.TCPConn) error { _ = far.SetLinger(0); far.Close(); return read(c) },
		"write to reset": func(c net.Conn, far *net.TCPConn) error {
			_ = far.SetLinger(0)
			far.Close()
			_ = read(c)
			return flood(c)
		},
		"read deadline":  func(c net.Conn, _ *net.TCPConn) error { _ = c.SetDeadline(soon()); return read(c) },
		"write deadline": func(c net.Conn, _ *net.TCPConn) error { _ = c.SetDeadline(soon()); return flood(c) },
		"closed":         func(c net.Conn, _ *net.TCPConn) error { go c.Close(); return read(c) },
	} {
		near, far := pair(t)
		want := fail(near, far)
		near, far = pair(t)
		got := fail(Direct(near), far)
		ports := regexp.MustCompile(`:\d+`)
		if got == nil || ports.ReplaceAllString(got.Error(), "") != ports.ReplaceAllString(want.Error(), "") {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
		for _, kind := range []error{io.EOF, net.ErrClosed, os.ErrDeadlineExceeded} {
			if errors.Is(got, kind) != errors.Is(want, kind) {
				t.Errorf("%s: only one of %v and %v is %v", name, got, want, kind)
			}
		}
	}
}
