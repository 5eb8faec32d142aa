package upstream

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/util/socket"
	"github.com/ratelord/ratelord/internal/util/suspend"
)

const (
	// continueWait is how long a body waits for "100 Continue", which a server need not send.
	continueWait     = time.Second
	uploadCheckEvery = 250 * time.Millisecond
)

var errNotWanted = errors.New("upstream has answered without it")

// An upload writes a request on a goroutine of its own, so that an early answer is heard meanwhile.
// It has no deadline: the goroutine that reads watches that it moves.
type upload struct {
	conn *conn
	body io.ReadCloser
	// gate says whether to send a body that waits for "100 Continue". It is nil for any other.
	gate     chan bool
	passed   bool // the gate
	reading  atomic.Bool
	answered atomic.Bool

	mu      sync.Mutex
	ended   time.Time // zero unless all was written
	bodyErr error

	// These belong to the goroutine that reads.
	written, queued int64
	lastQueued      time.Time
	// arrived says that the whole request has left this machine.
	arrived bool
}

func startUpload(c *conn, req *http.Request) *upload {
	u := &upload{conn: c, body: req.Body}
	if expectsContinue(req) {
		u.gate = make(chan bool, 1)
	}
	out := *req
	out.Body = u
	go u.run(&out)
	return u
}

func (u *upload) run(req *http.Request) {
	err := u.conn.write(req)
	u.mu.Lock()
	defer u.mu.Unlock()
	switch {
	case err == nil:
		u.ended = suspend.Now()
	case u.conn.writeErr == nil && !u.answered.Load():
		// Upstream would wait for the rest. After a failure of the connection, an answer may still be there to read.
		u.bodyErr = err
		u.conn.abort()
	}
}

func (u *upload) Read(p []byte) (int, error) {
	u.reading.Store(true)
	defer u.reading.Store(false)
	if u.gate != nil && !u.passed {
		select {
		case send := <-u.gate:
			if !send {
				return 0, errNotWanted
			}
		case <-time.After(continueWait):
		}
		u.passed = true
	}
	return u.body.Read(p)
}

func (u *upload) Close() error { return u.body.Close() }

// release ends the wait for "100 Continue". Only the first call counts.
func (u *upload) release(send bool) {
	select {
	case u.gate <- send:
	default:
	}
}

// moved reports whether the upload has advanced since the last call, or is waiting for its body. The socket's queue
// counts, since on a slow link that can take minutes to empty after the last write.
func (u *upload) moved() bool {
	whole := !u.sentWholeAt().IsZero()
	written := u.conn.written.Load()
	queued := socket.Queued(u.conn.socket)
	moved := written != u.written || queued != u.queued || u.reading.Load()
	u.written, u.queued = written, queued
	u.arrived = whole && queued == 0
	if queued > 0 {
		u.lastQueued = suspend.Now()
	}
	return moved
}

func (u *upload) sentWholeAt() time.Time {
	u.mu.Lock()
	defer u.mu.Unlock()
	if !u.ended.IsZero() && u.lastQueued.After(u.ended) {
		return u.lastQueued
	}
	return u.ended
}

func (u *upload) bodyError() error {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.bodyErr
}
