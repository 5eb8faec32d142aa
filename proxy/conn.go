package proxy

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/ratelord/ratelord/internal/util/socket"
	"github.com/ratelord/ratelord/internal/util/suspend"
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

// A client that is still sending when its connection closes gets lingerTime to finish, unless it stops for lingerGap.
const (
	lingerTime = 30 * time.Second
	lingerGap  = 2 * time.Second
)

// A listener marks each connection with how it came.
type listener struct {
	net.Listener
	socket bool
	// login stands in where a client sends none.
	login string
	// tls is nil for a port that speaks plain HTTP.
	tls      *tls.Config
	sessions *atomic.Int64
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	c := &clientConn{Conn: suspend.Conn(conn), from: l, session: newSession(conn, l.sessions)}
	if l.tls != nil {
		c.Conn = tls.Server(c.Conn, l.tls)
	}
	return c, nil
}

// A clientConn is a client's connection, above the port's TLS and beneath that of a tunnel.
type clientConn struct {
	net.Conn
	from    *listener
	session *session
	// tunnel is set once the connection is an intercepted tunnel.
	tunnel *ingress
	ahead  socket.Ahead
	// uploading says that the last request had a body, which may not all have come.
	uploading atomic.Bool
}

type connKey struct{}

func connContext(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connKey{}, socket.Beneath(conn))
}

func connOf(r *http.Request) *clientConn { return r.Context().Value(connKey{}).(*clientConn) }

// intercepted returns the same connection as a tunnel that leads by via.
func (c *clientConn) intercepted(via *ingress) *clientConn {
	tunnel := &clientConn{Conn: c.Conn, from: c.from, session: c.session, ahead: c.ahead, tunnel: via}
	if !c.encrypted() {
		tunnel.Conn = suspend.Conn(socket.Direct(c.socket()))
	}
	return tunnel
}

// encrypted reports whether the socket's bytes are those of the port's TLS.
func (c *clientConn) encrypted() bool { return c.from.tls != nil }

// origin is how the client's URLs for this port begin.
func (c *clientConn) origin(host string) string {
	if c.encrypted() {
		return "https://" + host
	}
	return "http://" + host
}

func (c *clientConn) socket() net.Conn { return socket.Beneath(c.Conn) }

func (c *clientConn) Read(p []byte) (int, error) {
	n, err := c.ahead.ReadOr(c.Conn, p)
	if err == nil || !c.encrypted() {
		return n, err
	}
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
		answer := needsTLS.Response()
		defer answer.Body.Close()
		_ = answer.Write(plain.Conn) // a client that has left needs no answer
		plain.Conn.Close()
	}
	return n, err
}

var needsTLS = problem.BadRequest("this proxy speaks TLS; use `ratelord run`, or https:// in the proxy's URL.")

// SyscallConn lets the socket be watched.
func (c *clientConn) SyscallConn() (syscall.RawConn, error) {
	if socket, ok := c.socket().(syscall.Conn); ok {
		return socket.SyscallConn()
	}
	return nil, errors.ErrUnsupported
}

func (c *clientConn) CloseWrite() error {
	if secure, ok := c.Conn.(*tls.Conn); ok {
		if err := secure.CloseWrite(); err != nil {
			return err
		}
	}
	return closeWrite(c.socket())
}

// Close lets an upload run out first. Closing on unread bytes resets the connection, and the client would lose an
// answer that came early.
func (c *clientConn) Close() error {
	if !c.uploading.Swap(false) || c.CloseWrite() != nil {
		defer c.session.end()
		return c.Conn.Close()
	}
	go func() {
		defer c.session.end()
		defer c.Conn.Close()
		chunk := make([]byte, tunnelBuffer)
		for start := time.Now(); time.Since(start) < lingerTime; {
			_ = c.SetReadDeadline(time.Now().Add(lingerGap)) // fails only once closed, as the read then does
			if _, err := c.Conn.Read(chunk); err != nil {
				return
			}
		}
	}()
	return nil
}

func closeWrite(conn io.Closer) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return conn.Close()
}

// A connectWriter keeps the bytes that a client sent along with its CONNECT, which goproxy would drop.
type connectWriter struct{ http.ResponseWriter }

func (w connectWriter) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err == nil {
		early, _ := buffered.Peek(buffered.Reader.Buffered())
		conn.(*clientConn).ahead.Unread(early)
	}
	return conn, buffered, err
}

// A handover is a listener whose connections come from this process.
type handover struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func newHandover() *handover {
	return &handover{conns: make(chan net.Conn), closed: make(chan struct{})}
}

func (h *handover) give(conn net.Conn) {
	select {
	case h.conns <- conn:
	case <-h.closed:
		conn.Close()
	}
}

func (h *handover) Accept() (net.Conn, error) {
	select {
	case conn := <-h.conns:
		return conn, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *handover) Close() error {
	h.once.Do(func() { close(h.closed) })
	return nil
}

func (h *handover) Addr() net.Addr { return &net.TCPAddr{} }
