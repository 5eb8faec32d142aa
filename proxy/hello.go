package proxy

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"
)

// peekServerName waits for the client's first bytes and, if they begin a TLS handshake, all of its hello. It leaves
// them unread. A hello that cannot be read is an error, since the server might find a governed name in it.
func peekServerName(client *clientConn) (serverName string, err error) {
	start := make([]byte, 1)
	if _, err := io.ReadFull(client, start); err != nil {
		return "", err
	}
	if client.ahead.Unread(start); start[0] != tlsHandshakeByte {
		return "", nil
	}
	_ = client.SetReadDeadline(time.Now().Add(handshakeTimeout)) // fails only once closed, as the read then does
	var seen bytes.Buffer
	parser := tls.Server(listeningConn{client, io.TeeReader(client, &seen)}, &tls.Config{
		GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			serverName = hello.ServerName
			return nil, errHelloRead
		},
	})
	if err := parser.Handshake(); !errors.Is(err, errHelloRead) {
		return "", errBadHello
	}
	client.ahead.Unread(seen.Bytes())
	return serverName, client.SetReadDeadline(time.Time{})
}

var (
	errHelloRead = errors.New("the hello has been read")
	errBadHello  = errors.New("unreadable TLS hello")
)

// A listeningConn lets crypto/tls parse a hello without answering it.
type listeningConn struct {
	net.Conn
	from io.Reader
}

func (c listeningConn) Read(p []byte) (int, error)  { return c.from.Read(p) }
func (c listeningConn) Write(p []byte) (int, error) { return len(p), nil }
