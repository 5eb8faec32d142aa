package http1

import (
	"crypto/tls"
	"io"
	"slices"
)

// A stream is a connection that takes back what was read too early.
type stream struct {
	*tls.Conn
	ahead   []byte
	scratch [1]byte
}

func (s *stream) unread(p []byte) {
	if len(p) > 0 {
		s.ahead = slices.Concat(p, s.ahead)
	}
}

func (s *stream) Read(p []byte) (int, error) {
	if len(s.ahead) == 0 {
		return s.Conn.Read(p)
	}
	n := copy(p, s.ahead)
	if s.ahead = s.ahead[n:]; len(s.ahead) == 0 {
		s.ahead = nil
	}
	return n, nil
}

func (s *stream) readByte() (byte, error) {
	_, err := io.ReadFull(s, s.scratch[:])
	return s.scratch[0], err
}
