package proxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/internal/util/text"
)

const chunkSize = 32 << 10

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// outbound builds what goes upstream. It takes over the client's header rather than copying it.
func outbound(r *http.Request, scheme, host string, body *requestBody, held bool) *http.Request {
	// Opaque keeps the path as the client spelt it, but one that begins with // would be read as naming a host.
	path, query, hasQuery := strings.Cut(originForm(r), "?")
	u := &url.URL{Scheme: scheme, Host: host, Opaque: path, RawQuery: query, ForceQuery: hasQuery}
	if strings.HasPrefix(path, "//") {
		u.Opaque, u.Path, u.RawPath = "", r.URL.Path, path
	}
	out := &http.Request{Method: r.Method, URL: u, Host: host, Header: r.Header, Trailer: r.Trailer}
	dropOwnHeaders(r.Trailer)
	if len(body.memory.data) > 0 || body.spooled != nil || !body.streams {
		delete(r.Header, "Expect") // the server has answered it; otherwise that is left to upstream
	}
	switch data, whole := body.inMemory(); {
	case body.streams:
		out.Body, out.ContentLength = newUpload(r, body, held), r.ContentLength
	case !whole || len(data) > 0 || len(r.Trailer) > 0:
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(body.taken()), nil }
		out.Body, out.ContentLength = io.NopCloser(body.taken()), r.ContentLength
	}
	if len(r.Trailer) > 0 {
		out.ContentLength = -1
	}
	return out
}

// originForm is the request's path and query, exactly as sent.
func originForm(r *http.Request) string {
	if !r.URL.IsAbs() {
		return r.RequestURI
	}
	_, rest, _ := strings.Cut(r.RequestURI, "://")
	return "/" + strings.TrimPrefix(rest[strings.IndexAny(rest+"/", "/?"):], "/")
}

// An exchange is one call upstream: its answer, whose body can be looked at before it is relayed, or its failure.
type exchange struct {
	answer *http.Response
	err    error
	sent   upstream.Sent
	terms  upstream.Terms
	// cancelled says that the call failed on the client's account or our own, and not on upstream's.
	cancelled bool
	upload    *upload

	// chunk[:peeked] has been read from the answer's body, and readErr is what that read ended with.
	chunk   *[chunkSize]byte
	peeked  int
	readErr error
}

// exchange waits for the answer's headers. The result must be closed.
func (p *Proxy) exchange(ctx context.Context, out *http.Request, terms upstream.Terms) *exchange {
	x := &exchange{terms: terms}
	x.upload, _ = out.Body.(*upload)
	if x.answer, x.sent, x.err = p.upstream.Send(ctx, out, terms); x.err != nil { //nolint:bodyclose // in close
		x.cancelled = ctx.Err() != nil || errors.Is(x.err, upstream.ErrWithdrawn) || errors.Is(x.err, upstream.ErrBody)
		return x
	}
	dropAnswerHops(x.answer)
	x.chunk = chunks.Get().(*[chunkSize]byte)
	if x.answer.StatusCode == http.StatusSwitchingProtocols {
		x.readErr = io.EOF // what follows is no body
	}
	return x
}

// uploading reports whether upstream has answered, or failed, before the client had sent all.
func (x *exchange) uploading() bool { return x.upload != nil && !x.upload.ended.Load() }

// unanswered is the usage of a failed exchange. The provider may have charged for each time that it was sent.
func (x *exchange) unanswered(cost float64) event.Usage {
	usage := event.Usage{Outcome: event.Lost, Cost: cost * float64(x.sent.Times), Elapsed: x.sent.Elapsed}
	switch {
	case x.sent.Times == 0 && x.cancelled:
		usage.Outcome = event.Unsent
	case x.sent.Times == 0:
		usage.Outcome = event.Failed
	case x.cancelled:
		usage.Outcome = event.Abandoned
	}
	return usage
}

// explain words the failure for the client.
func (x *exchange) explain(host string) *problem {
	err := x.err
	switch {
	case errors.Is(err, upstream.ErrBody):
		return brokenBody
	case errors.Is(err, upstream.ErrSilent):
		err = errors.New("nothing came for " + x.terms.Silence.String())
	}
	if x.sent.Times == 0 {
		return unreachable(host, err)
	}
	return problemf(http.StatusBadGateway, "%s took the request but did not answer: %s. A write may have taken effect, so check before repeating it.",
		host, text.Printable(err.Error()))
}

// peek returns the next n bytes of the answer's body or more, or all there is, without using them up.
func (x *exchange) peek(n int) []byte {
	for x.peeked < min(n, chunkSize) && x.readErr == nil {
		var got int
		got, x.readErr = x.answer.Body.Read(x.chunk[x.peeked:])
		x.peeked += got
	}
	return x.chunk[:x.peeked]
}

// next returns a piece of the body that is good until the next call. err is io.EOF with the last.
func (x *exchange) next() (piece []byte, err error) {
	piece, x.peeked = x.peek(1), 0
	return piece, x.readErr
}

// keepChunk takes the pieces' memory out of reuse, for an HTTP/2 write that failed and may still be reading it.
func (x *exchange) keepChunk() { x.chunk = nil }

// close may be called twice.
func (x *exchange) close() {
	if x.answer != nil {
		x.answer.Body.Close()
	}
	if x.chunk != nil {
		chunks.Put(x.chunk)
		x.chunk = nil
	}
	if x.upload != nil {
		x.upload.detach(x.answer != nil)
		x.upload = nil
	}
}
