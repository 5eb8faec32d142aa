package http1

import (
	"crypto/tls"
	"errors"
	"io"
	"os"
	"time"

	"github.com/ratelord/ratelord/internal/util/socket"
)

const (
	// maxAhead bounds what is read of pipelined requests before their turn.
	maxAhead = 64 << 10
	// recordWait is how long the rest of a TLS record that has begun to arrive is waited for.
	recordWait = 5 * time.Millisecond
)

// A stream is a connection that takes back what was read too early.
type stream struct {
	*tls.Conn
	ahead   socket.Ahead
	scratch [64]byte
}

func (s *stream) Read(p []byte) (int, error) { return s.ahead.ReadOr(s.Conn, p) }

func (s *stream) readByte() (byte, error) {
	_, err := io.ReadFull(s, s.scratch[:1])
	return s.scratch[0], err
}

// ended reads ahead all that has arrived, and reports whether the stream's end is among it. The socket alone cannot
// tell: Python's asyncio ends TLS, and keeps the socket open until the other side has done the same.
func (s *stream) ended() bool {
	deadline := longAgo // a read then finds only what TLS has already taken from the socket
	if socket.Readable(s.Conn) {
		deadline = time.Now().Add(recordWait)
	}
	_ = s.SetReadDeadline(deadline) // fails only once closed, as the read then does
	for s.ahead.Len() < maxAhead {
		n, err := s.Conn.Read(s.scratch[:])
		s.ahead.Append(s.scratch[:n])
		if err != nil {
			return !errors.Is(err, os.ErrDeadlineExceeded)
		}
	}
	return false
}
