package http1

import (
	"crypto/tls"
	"io"

	"github.com/ratelord/ratelord/internal/util/socket"
)

// A stream is a connection that takes back what was read too early.
type stream struct {
	*tls.Conn
	ahead   socket.Ahead
	scratch [1]byte
}

func (s *stream) Read(p []byte) (int, error) { return s.ahead.ReadOr(s.Conn, p) }

func (s *stream) readByte() (byte, error) {
	_, err := io.ReadFull(s, s.scratch[:])
	return s.scratch[0], err
}
