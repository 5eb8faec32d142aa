package proxy

import (
	"net"
	"sync"
	"sync/atomic"

	"github.com/ratelord/ratelord/internal/access"
)

// A session is a client's socket from its accept to its close, whatever is layered on it meanwhile.
type session struct {
	socket net.Conn
	// open counts the proxy's sessions.
	open *atomic.Int64

	mu     sync.Mutex
	grant  *access.Grant
	unbind func() bool
	ended  bool
}

func newSession(socket net.Conn, open *atomic.Int64) *session {
	open.Add(1)
	return &session{socket: socket, open: open}
}

// bind has the socket closed when the grant ends, which ends its tunnel and its held requests too.
func (s *session) bind(grant *access.Grant) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.grant == grant || s.ended {
		return
	}
	if s.unbind != nil {
		s.unbind()
	}
	s.grant = grant
	s.unbind = grant.AfterEnd(func() { s.socket.Close() })
}

// end may be called more than once.
func (s *session) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ended {
		return
	}
	s.ended = true
	s.open.Add(-1)
	if s.unbind != nil {
		s.unbind()
	}
}
