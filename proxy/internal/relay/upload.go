package relay

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// leaveNotice is ample time for the server to find that a client has gone, which it looks for once the body is read.
const leaveNotice = 50 * time.Millisecond

// resetDelay is how long an HTTP/2 client has to read an early answer before the rest of its upload is refused.
const resetDelay = 500 * time.Millisecond

// An upload streams a request's body. It is read on a goroutine that can outlast the handler.
type upload struct {
	r    *http.Request
	body *Body
	// taken is what was read of the body before this upload.
	taken  io.Reader
	stream *http.ResponseController
	// held says that the client may have left during a hold.
	held bool

	ended atomic.Bool

	mu       sync.Mutex // held during a read
	detached bool
}

func newUpload(r *http.Request, body *Body, held bool) *upload {
	// Otherwise an early answer would make the server discard part of the body while it is being sent.
	_ = body.client.stream.EnableFullDuplex() // a server that does not take this is so already
	return &upload{r: r, body: body, taken: body.Taken(), stream: body.client.stream, held: held}
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case u.ended.Load():
		return 0, io.EOF
	case u.detached:
		return 0, http.ErrBodyReadAfterClose
	}
	if n, err := u.taken.Read(p); n > 0 || !errors.Is(err, io.EOF) {
		return n, withoutEOF(err)
	}
	n, err := u.body.client.Read(p)
	u.body.copy(p[:n])
	u.body.lost = u.body.lost || withoutEOF(err) != nil
	// A client that left during the hold may have put its whole body in the socket first.
	// Without its last bytes, the request has no effect.
	if errors.Is(err, io.EOF) && u.held && u.clientLeft() {
		u.detached = true
		u.body.lost = true
		return 0, io.ErrUnexpectedEOF
	}
	if errors.Is(err, io.EOF) {
		DropOwnHeaders(u.r.Trailer)
		u.ended.Store(true)
	}
	return n, err
}

func withoutEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// rewind ends the upload between two reads, and reports true, if the body can be sent again from its start.
func (u *upload) rewind() bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.body.lost {
		return false
	}
	u.detached = true
	u.body.Streams = !u.ended.Load()
	return true
}

func (u *upload) clientLeft() bool {
	select {
	case <-u.r.Context().Done():
		return true
	case <-time.After(leaveNotice):
		return u.r.Context().Err() != nil // which looks at the connection
	}
}

// Close leaves the client's body to the server.
func (u *upload) Close() error { return nil }

// detach returns once the client's stream can no longer be touched. If upstream has answered without waiting for the
// rest, the client is shown that first.
func (u *upload) detach(answered bool) {
	if answered && u.r.ProtoMajor == 2 && !u.ended.Load() && u.stream.Flush() == nil {
		// The stream is reset when the handler returns, and curl drops a body that arrives along with the reset.
		select {
		case <-u.r.Context().Done():
		case <-time.After(resetDelay):
		}
	}
	if !u.mu.TryLock() {
		if answered {
			_ = u.stream.Flush()
		}
		_ = u.stream.SetReadDeadline(time.Now()) // which ends the read
		u.mu.Lock()
	}
	defer u.mu.Unlock()
	u.detached = true
}
