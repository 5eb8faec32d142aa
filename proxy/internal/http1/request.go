package http1

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/net/http/httpguts"
)

const (
	maxHead = 8 << 10
	maxBody = 256 << 10
)

// A parser reads from bytes that have come already, so that it never waits and they can be given back.
type parser struct {
	bytes  [maxHead]byte
	source bytes.Reader
	reader *bufio.Reader
}

var parsers = sync.Pool{New: func() any { return &parser{reader: bufio.NewReaderSize(nil, maxHead)} }}

// readOrdinary reads the head of a request whose first byte has been read. If the request is not ordinary, or its
// head does not come in one piece, it returns nil and leaves all of it unread.
func readOrdinary(ctx context.Context, first byte, from *stream) (*http.Request, error) {
	p := parsers.Get().(*parser)
	defer parsers.Put(p)
	p.bytes[0] = first
	n, err := from.Read(p.bytes[1:])
	if n == 0 && err != nil {
		return nil, err
	}
	r, rest := p.parse(p.bytes[:1+n])
	from.ahead.Unread(rest)
	if r != nil {
		*r = *r.WithContext(ctx) // in place, which saves an allocation
	}
	return r, nil
}

func (p *parser) parse(data []byte) (r *http.Request, rest []byte) {
	p.source.Reset(data)
	p.reader.Reset(&p.source)
	r, err := http.ReadRequest(p.reader)
	if err != nil || !isOrdinary(r) {
		return nil, data
	}
	return r, data[len(data)-p.source.Len()-p.reader.Buffered():]
}

// isOrdinary also makes the checks that net/http's server adds to its parser's.
func isOrdinary(r *http.Request) bool {
	for name := range r.Header {
		if name == "Expect" || name == "Upgrade" || !httpguts.ValidHeaderFieldName(name) {
			return false
		}
	}
	return r.Proto == "HTTP/1.1" && r.Method != http.MethodConnect && strings.HasPrefix(r.RequestURI, "/") &&
		r.Host != "" && httpguts.ValidHostHeader(r.Host) && r.ContentLength >= 0 && r.ContentLength <= maxBody
}

// A body is a request's, of known length. It may be read on another goroutine while the handler runs.
type body struct {
	conn *conn
	left atomic.Int64
}

// Read gives io.EOF along with the last bytes.
func (b *body) Read(p []byte) (int, error) {
	if b.whole() {
		return 0, io.EOF
	}
	n, err := b.conn.stream.Read(p[:min(int64(len(p)), b.left.Load())])
	if b.left.Add(-int64(n)) == 0 {
		return n, io.EOF
	}
	if err != nil {
		b.conn.cancelRequest()
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (b *body) Close() error { return nil }

// whole reports whether all of the body, which may be nil, has been read.
func (b *body) whole() bool { return b == nil || b.left.Load() == 0 }
