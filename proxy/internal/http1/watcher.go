package http1

import (
	"errors"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/util/socket"
)

// maxAhead bounds what is kept of pipelined requests.
const maxAhead = 64 << 10

// Watch has a request's context end as soon as its client leaves. Otherwise that goes unseen until WatchAfter.
// It does nothing to the writers of other servers.
func Watch(w http.ResponseWriter) {
	if own, ok := w.(*response); ok {
		own.conn.watcher.want()
	}
}

// A watcher learns that a client has left, by reading what comes from it during a request, once the body is out of the way.
type watcher struct {
	stream *stream
	left   func()
	timer  *time.Timer

	mu           sync.Mutex
	wanted, free bool // free says that a request is under way, and has no more use for the stream
	// stop is set while the watcher is at work, and waits for its read.
	stop func()
}

func (w *watcher) begin(after time.Duration, hasBody bool) {
	w.mu.Lock()
	w.wanted, w.free = false, !hasBody
	w.mu.Unlock()
	if w.timer == nil {
		w.timer = time.AfterFunc(after, w.want)
	} else {
		w.timer.Reset(after)
	}
}

func (w *watcher) want()     { w.set(&w.wanted) }
func (w *watcher) bodyRead() { w.set(&w.free) }

func (w *watcher) set(condition *bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if *condition = true; w.wanted && w.free && w.stop == nil {
		w.stop = w.start()
	}
}

func (w *watcher) start() (stop func()) {
	// TLS may have taken the client's goodbye from the socket along with the request.
	_ = w.stream.SetReadDeadline(longAgo) // fails only once closed, as the read then does
	w.read()
	_ = w.stream.SetReadDeadline(time.Time{})
	var read sync.Once
	forget := socket.OnReadable(w.stream.Conn, func() { go read.Do(w.read) })
	return func() {
		forget()
		_ = w.stream.SetReadDeadline(longAgo)
		read.Do(func() {}) // waits for the read, or keeps it from beginning
	}
}

// read keeps what the client sends ahead of its turn, since the end of TLS may come behind it.
func (w *watcher) read() {
	piece := make([]byte, 256)
	for w.stream.ahead.Len() < maxAhead {
		n, err := w.stream.Conn.Read(piece)
		w.stream.ahead.Append(piece[:n])
		if errors.Is(err, os.ErrDeadlineExceeded) {
			return
		}
		if err != nil {
			w.left()
			return
		}
	}
}

// end returns once the stream is no longer read.
func (w *watcher) end() {
	w.timer.Stop()
	w.mu.Lock()
	stop := w.stop
	w.free, w.stop = false, nil
	w.mu.Unlock()
	if stop != nil {
		stop()
	}
}
