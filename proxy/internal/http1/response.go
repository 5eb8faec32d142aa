package http1

import (
	"bufio"
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

var (
	headers = sync.Pool{New: func() any { return http.Header{} }}
	// A buffer fills one TLS record.
	buffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 16<<10) }}
)

// A response is the [http.ResponseWriter] of one request.
type response struct {
	conn *conn
	body *body // the request's, or nil
	// head says that the request is a HEAD, and closing that the connection ends with this answer.
	head, closing bool

	header http.Header
	buffer *bufio.Writer // nil while nothing waits to be sent
	err    error         // of the first failed write

	status int // 0 until the final one
	// Unless the body is dropped or chunked, left is how much of it is still due.
	dropsBody, chunked bool
	left               int64

	// readingAhead keeps ClientLeft from touching the stream once the request is handled.
	readingAhead sync.Mutex
	handled      bool
}

func (w *response) Header() http.Header {
	if w.header == nil {
		w.header = headers.Get().(http.Header)
	}
	return w.header
}

// out's errors stick, and are met by FlushError.
func (w *response) out() *bufio.Writer {
	if w.buffer == nil {
		w.buffer = buffers.Get().(*bufio.Writer)
		w.buffer.Reset(w.conn.stream)
	}
	return w.buffer
}

func (w *response) WriteHeader(status int) {
	if w.status != 0 {
		return
	}
	if status < http.StatusContinue {
		panic(http.ErrAbortHandler) // it would pass for an interim answer
	}
	out := w.out()
	line := strconv.AppendInt(append(out.AvailableBuffer(), "HTTP/1.1 "...), int64(status), 10)
	line = append(append(line, ' '), cmp.Or(http.StatusText(status), "Unknown")...)
	_, _ = out.Write(append(line, "\r\n"...))
	if status >= http.StatusOK {
		w.status = status
		w.frame(w.Header())
	}
	w.writeFields(w.header)
	if w.status == 0 {
		w.Flush()
	}
}

// frame chooses how the body's end is shown, and makes the header say so.
func (w *response) frame(h http.Header) {
	bodiless := w.status == http.StatusNoContent || w.status == http.StatusNotModified
	length, err := strconv.ParseUint(h.Get("Content-Length"), 10, 63)
	if bodiless || err != nil {
		delete(h, "Content-Length")
	}
	if w.status == http.StatusNotModified {
		delete(h, "Content-Type")
	}
	delete(h, "Transfer-Encoding")
	switch {
	case bodiless || w.head:
		w.dropsBody = true
	case err == nil:
		w.left = int64(length)
	default:
		w.chunked = true
		h.Set("Transfer-Encoding", "chunked")
	}
	if _, set := h["Date"]; !set {
		h.Set("Date", time.Now().UTC().Format(http.TimeFormat))
	}
	// The rest of a body would stand before the next request.
	w.closing = w.closing || !w.body.whole() || h.Get("Connection") == "close" || w.conn.server.draining.Load()
	if w.closing {
		h.Set("Connection", "close")
	}
}

// writeFields leaves out invalid names, such as those with [http.TrailerPrefix].
func (w *response) writeFields(h http.Header) {
	_ = h.Write(w.out())
	_, _ = w.out().WriteString("\r\n")
}

func (w *response) Write(p []byte) (int, error) {
	w.WriteHeader(http.StatusOK)
	switch {
	case w.err != nil:
		return 0, w.err
	case w.dropsBody || len(p) == 0:
		return len(p), nil
	case !w.chunked && int64(len(p)) > w.left:
		return 0, http.ErrContentLength
	}
	out := w.out()
	w.left -= int64(len(p))
	if w.chunked {
		_, _ = out.Write(append(strconv.AppendInt(out.AvailableBuffer(), int64(len(p)), 16), "\r\n"...))
	}
	n, err := out.Write(p)
	if w.chunked {
		_, err = out.WriteString("\r\n")
	}
	return n, w.fail(err)
}

func (w *response) fail(err error) error {
	if err != nil && w.err == nil {
		w.err = err
		w.conn.cancelRequest()
	}
	return w.err
}

func (w *response) Flush() { _ = w.FlushError() }

// FlushError sends what has been written. Unlike net/http's, it does not begin the answer.
func (w *response) FlushError() error {
	if w.buffer == nil {
		return w.err
	}
	err := w.buffer.Flush()
	w.buffer.Reset(nil)
	buffers.Put(w.buffer)
	w.buffer = nil
	return w.fail(err)
}

// SetReadDeadline is for the body. After that the deadline is the server's.
func (w *response) SetReadDeadline(t time.Time) error {
	if w.body.whole() {
		return nil
	}
	return w.conn.stream.SetReadDeadline(t)
}

func (w *response) SetWriteDeadline(t time.Time) error { return w.conn.stream.SetWriteDeadline(t) }

// finish ends the answer, and reports whether the connection can carry another.
func (w *response) finish() (reusable bool) {
	w.WriteHeader(http.StatusOK)
	if w.chunked {
		trailer := http.Header{}
		for name, values := range w.header {
			if name, ok := strings.CutPrefix(name, http.TrailerPrefix); ok {
				trailer[name] = values
			}
		}
		_, _ = w.out().WriteString("0\r\n")
		w.writeFields(trailer)
	}
	err := w.FlushError()
	clear(w.header)
	headers.Put(w.header)
	w.header = nil
	return err == nil && !w.closing && (w.chunked || w.left == 0)
}
