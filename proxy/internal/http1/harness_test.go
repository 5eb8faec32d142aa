package http1

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/certs"
)

const patience = 30 * time.Second

// A site serves one handler over TLS: by a Server in front of net/http, or by net/http alone.
type site struct {
	*Server
	address   string
	trust     *tls.Config
	fallbacks atomic.Int64
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A queue is a listener whose connections are given to it.
type queue struct {
	net.Listener
	conns chan net.Conn
	done  <-chan struct{}
}

func (q queue) Accept() (net.Conn, error) {
	select {
	case conn := <-q.conns:
		return conn, nil
	case <-q.done:
		return nil, net.ErrClosed
	}
}

func newSite(t testing.TB, alone bool, handler http.HandlerFunc, adjust ...func(*Server)) *site {
	authority := must(certs.Open(t.TempDir(), []string{"localhost"}))
	config := &tls.Config{Certificates: []tls.Certificate{*must(authority.Leaf("localhost"))}, DynamicRecordSizingDisabled: true}
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	s := &site{address: l.Addr().String(), trust: &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "localhost", DynamicRecordSizingDisabled: true}}
	s.trust.RootCAs.AddCert(authority.Certificate())

	ctx := t.Context()
	given := queue{l, make(chan net.Conn, 64), ctx.Done()}
	library := &http.Server{Handler: handler, ErrorLog: log.New(io.Discard, "", 0), ReadHeaderTimeout: patience}
	s.Server = &Server{Handler: handler, HeaderTimeout: patience, IdleTimeout: patience,
		ConnState: func(net.Conn, http.ConnState) {}, Fallback: func(conn net.Conn) {
			s.fallbacks.Add(1)
			given.conns <- conn
		}}
	for _, change := range adjust {
		change(s.Server)
	}
	t.Cleanup(func() { l.Close(); library.Close(); s.Close() })
	go func() { _ = library.Serve(given) }()
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			if secure := tls.Server(conn, config); alone {
				given.conns <- secure
			} else {
				go s.Serve(ctx, secure)
			}
		}
	}()
	return s
}

type client struct {
	*tls.Conn
	in *bufio.Reader
}

func (s *site) dial(t testing.TB) client {
	conn := must(tls.Dial("tcp", s.address, s.trust))
	t.Cleanup(func() { conn.NetConn().Close() })
	_ = conn.SetDeadline(time.Now().Add(patience))
	return client{conn, bufio.NewReader(conn)}
}

// send puts each piece in a record of its own.
func (c client) send(pieces ...string) {
	for _, piece := range pieces {
		_, _ = io.WriteString(c, piece) // a server that has closed shows in its answer
	}
}

// wantAnswer reports whether the answer says that the connection ends.
func (c client) wantAnswer(t *testing.T, body string) (last bool) {
	t.Helper()
	res, err := http.ReadResponse(c.in, nil)
	if err != nil {
		t.Fatalf("no answer in place of %q: %v", body, err)
	}
	defer res.Body.Close()
	if got, err := io.ReadAll(res.Body); err != nil || string(got) != body {
		t.Fatalf("the answer is %q, want %q (%v)", got, body, err)
	}
	return res.Close
}

func (c client) wantClosed(t *testing.T) {
	t.Helper()
	if rest, err := io.ReadAll(c.in); len(rest) > 0 || err != nil {
		t.Fatalf("got %q and %v in place of the connection's end", rest, err)
	}
}

func get(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n" }
