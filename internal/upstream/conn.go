package upstream

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/util/socket"
	"github.com/ratelord/ratelord/internal/util/suspend"
)

// maxInlineBody fits in any socket's buffer, so such a body is written before the answer is listened for.
const maxInlineBody = 16 << 10

var (
	errHeaderSize = fmt.Errorf("the answer's headers are larger than %d KiB", maxHeaderBytes>>10)
	errNoAnswer   = errors.New("the connection was closed")
	errUnasked    = errors.New("the answer switches protocols, which the request did not ask for")

	writers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 16<<10) }}
)

// A conn is an HTTP/1.1 connection that carries one request at a time. It has no goroutine of its own.
type conn struct {
	stream net.Conn // with TLS, if any; its deadlines leave out suspensions
	socket net.Conn // beneath all that
	in     *bufio.Reader
	// abort closes the socket, from any goroutine. TLS's own Close may block.
	abort func()
	// parentHeader is set on a connection to a parent proxy that takes plain HTTP, and is added to each request.
	parentHeader http.Header
	idleSince    time.Time
	scratch      [1]byte

	// The rest is about the present request.
	unwatch    func() bool
	silence    time.Duration
	headerRoom int64
	upload     *upload   // nil if the request was written inline
	lastByte   time.Time // of a request written inline, by suspend.Now; zero if that failed
	wrote      atomic.Bool
	written    atomic.Int64
	writeErr   error // belongs to whichever goroutine writes
}

func newConn(stream net.Conn) *conn {
	c := &conn{stream: stream, socket: socket.Beneath(stream)}
	c.in = bufio.NewReader(c)
	c.abort = func() { c.socket.Close() }
	return c
}

// begin readies the connection for a request that ends with ctx.
func (c *conn) begin(ctx context.Context, silence time.Duration) {
	c.unwatch = context.AfterFunc(ctx, c.abort)
	c.silence = silence
	c.headerRoom = maxHeaderBytes
	c.upload = nil
	c.lastByte = time.Time{}
	c.wrote.Store(false)
	c.written.Store(0)
}

// end returns the connection if it is to be kept and can carry another request. Otherwise it closes it.
func (c *conn) end(keep bool) *conn {
	if keep && !c.sentWholeAt().IsZero() && c.unwatch() {
		c.upload = nil
		return c
	}
	c.discard()
	return nil
}

func (c *conn) discard() {
	c.unwatch()
	c.abort()
	if c.upload != nil {
		c.upload.release(false)
	}
}

// writeRequest writes a small request, and starts the upload of any other. A failure after the first byte is left
// for the reader to meet, since upstream may have answered before it hung up.
func (c *conn) writeRequest(req *http.Request) error {
	smallInMemory := req.GetBody != nil && req.ContentLength > 0 && req.ContentLength <= maxInlineBody
	if hasBody(req) && (!smallInMemory || expectsContinue(req)) {
		_ = c.stream.SetWriteDeadline(time.Time{}) // fails only once closed, as the write then does
		c.upload = startUpload(c, req)
		return nil
	}
	_ = c.stream.SetWriteDeadline(deadline(c.silence))
	switch err := c.write(req); {
	case err == nil:
		c.lastByte = suspend.Now()
	case errors.Is(c.writeErr, os.ErrDeadlineExceeded):
		c.abort()
		return ErrSilent
	case c.writeErr == nil:
		return fmt.Errorf("%w: %w", ErrBody, err)
	case !c.wrote.Load():
		return c.writeErr
	}
	return nil
}

func hasBody(req *http.Request) bool { return req.Body != nil && req.Body != http.NoBody }

func expectsContinue(req *http.Request) bool {
	expect := req.Header["Expect"]
	return len(expect) > 0 && strings.EqualFold(expect[0], "100-continue")
}

func (c *conn) write(req *http.Request) (err error) {
	out := writers.Get().(*bufio.Writer)
	defer writers.Put(out)
	defer out.Reset(nil)
	out.Reset(c)
	if c.parentHeader == nil {
		err = req.Write(out)
	} else {
		err = withHeader(req, c.parentHeader).WriteProxy(out)
	}
	if err != nil {
		return err
	}
	return out.Flush()
}

// Write counts a request as sent from just before its first byte, unless that write fails outright.
func (c *conn) Write(p []byte) (int, error) {
	c.wrote.Store(true)
	n, err := c.stream.Write(p)
	if c.written.Add(int64(n)) == 0 {
		c.wrote.Store(false)
	}
	c.writeErr = err
	return n, err
}

// ReadFrom makes bufio pass on each piece of a body as it comes, and not only when its buffer is full.
func (c *conn) ReadFrom(body io.Reader) (int64, error) { return io.Copy(struct{ io.Writer }{c}, body) }

// Read bounds the answer's headers and upstream's silence.
func (c *conn) Read(p []byte) (int, error) {
	if c.headerRoom <= 0 {
		return 0, errHeaderSize
	}
	for lastMove := suspend.Now(); ; {
		wait := c.silence
		uploading := c.upload != nil && !c.upload.arrived
		if uploading {
			wait = min(wait, uploadCheckEvery)
		}
		_ = c.stream.SetReadDeadline(deadline(wait)) // fails only once closed, as the read then does
		n, err := c.stream.Read(p)
		c.headerRoom -= int64(n)
		switch {
		case err == nil || !errors.Is(err, os.ErrDeadlineExceeded):
			return n, err
		case n > 0:
			return n, nil
		case uploading && c.upload.moved():
			lastMove = suspend.Now()
		case !uploading || suspend.Now().Sub(lastMove) >= c.silence:
			return 0, ErrSilent
		}
	}
}

func deadline(after time.Duration) time.Time {
	if after == 0 {
		return time.Time{}
	}
	return time.Now().Add(after)
}

// awaitAnswer returns once the answer's first byte has come.
func (c *conn) awaitAnswer() error {
	_, err := c.in.Peek(1)
	return c.explain(err)
}

// explain puts the cause in place of a failed read's error.
func (c *conn) explain(err error) error {
	switch {
	case err == nil:
	case c.upload != nil && c.upload.bodyError() != nil:
		return fmt.Errorf("%w: %w", ErrBody, c.upload.bodyError())
	case c.headerRoom <= 0:
		return errHeaderSize
	case errors.Is(err, io.EOF):
		return errNoAnswer
	}
	return err
}

// readAnswer passes over interim answers. They count towards the limit on headers, so they cannot go on for ever.
func (c *conn) readAnswer(req *http.Request) (*http.Response, error) {
	for {
		res, err := http.ReadResponse(c.in, req)
		if err != nil {
			return nil, c.explain(err)
		}
		switching := res.StatusCode == http.StatusSwitchingProtocols
		if switching && req.Header["Upgrade"] == nil {
			return nil, errUnasked
		}
		final := switching || res.StatusCode/100 != 1
		if c.upload != nil && (final || res.StatusCode == http.StatusContinue) {
			c.upload.answered.Store(final)
			c.upload.release(res.StatusCode < http.StatusMultipleChoices)
		}
		if final {
			c.headerRoom = math.MaxInt64
			return res, nil
		}
	}
}

// sentWholeAt is when the request's last byte was written, by suspend.Now, or zero if it has not been.
func (c *conn) sentWholeAt() time.Time {
	if c.upload != nil {
		return c.upload.sentWholeAt()
	}
	return c.lastByte
}

func (c *conn) sinceLastByte() time.Duration {
	if at := c.sentWholeAt(); !at.IsZero() {
		return max(0, suspend.Now().Sub(at))
	}
	return 0
}

func (c *conn) upgrade() io.ReadWriteCloser {
	c.silence = 0
	_ = c.stream.SetWriteDeadline(time.Time{}) // fails only once closed
	return upgraded{c}
}

// quiet reports whether nothing has come since the last answer: no close, no reset, and no bytes that would be
// taken for the next answer.
func (c *conn) quiet() bool {
	if c.in.Buffered() > 0 || c.stream.SetReadDeadline(time.Now().Add(socket.PeekWait)) != nil {
		return false
	}
	// This read finds what TLS has taken from the socket and not yet handed on.
	n, err := c.stream.Read(c.scratch[:])
	return n == 0 && errors.Is(err, os.ErrDeadlineExceeded) && !socket.Readable(c.socket)
}
