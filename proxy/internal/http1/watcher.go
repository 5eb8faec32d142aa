package http1

import (
	"errors"
	"net/http"
	"os"
	"sync"
	"time"
)

// watchAfter is longer than most requests take.
const watchAfter = 250 * time.Millisecond

// Watch has a request's context end as soon as its client leaves. Otherwise that goes unseen until the request is a
// quarter of a second old. It does nothing to the writers of other servers.
func Watch(w http.ResponseWriter) {
	if own, ok := w.(*response); ok {
		own.conn.watcher.want()
	}
}

// A watcher learns that a client has left, by reading from it during a request. It must wait for the end of the body.
type watcher struct {
	stream *stream
	left   func()
	timer  *time.Timer

	mu           sync.Mutex
	wanted, free bool // free says that a request is under way, and has no more use for the stream
	started      bool
	reading      sync.WaitGroup
}

func (w *watcher) begin(hasBody bool) {
	w.mu.Lock()
	w.wanted, w.free = false, !hasBody
	w.mu.Unlock()
	if w.timer == nil {
		w.timer = time.AfterFunc(watchAfter, w.want)
	} else {
		w.timer.Reset(watchAfter)
	}
}

func (w *watcher) want()     { w.set(&w.wanted) }
func (w *watcher) bodyRead() { w.set(&w.free) }

func (w *watcher) set(condition *bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if *condition = true; w.wanted && w.free && !w.started {
		w.started = true
		w.reading.Go(w.read)
	}
}

// read stops at a byte, which begins a request sent ahead of its turn.
func (w *watcher) read() {
	next, err := w.stream.readByte()
	if err == nil {
		w.stream.unread([]byte{next})
	} else if !errors.Is(err, os.ErrDeadlineExceeded) {
		w.left()
	}
}

// end returns once the stream is no longer read.
func (w *watcher) end() {
	w.timer.Stop()
	w.mu.Lock()
	started := w.started
	w.free, w.started = false, false
	w.mu.Unlock()
	if started {
		_ = w.stream.SetReadDeadline(longAgo) // fails only once closed, as the read then does
		w.reading.Wait()
	}
}
