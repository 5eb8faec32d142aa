package relay

import (
	"bytes"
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
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

const chunkSize = 32 << 10

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// Outbound builds what goes upstream. It takes over the client's header rather than copying it.
func Outbound(r *http.Request, scheme, host string, body *Body, held bool) *http.Request {
	// Opaque keeps the path as the client spelt it, but one that begins with // would be read as naming a host.
	path, query, hasQuery := strings.Cut(OriginForm(r), "?")
	u := &url.URL{Scheme: scheme, Host: host, Opaque: path, RawQuery: query, ForceQuery: hasQuery}
	if strings.HasPrefix(path, "//") {
		u.Opaque = ""
		u.Path = r.URL.Path
		u.RawPath = path
	}
	out := &http.Request{Method: r.Method, URL: u, Host: host, Header: r.Header, Trailer: r.Trailer}
	DropOwnHeaders(r.Trailer)
	if len(body.memory.data) > 0 || body.spooled != nil || !body.Streams {
		delete(r.Header, "Expect") // the server has answered it; otherwise that is left to upstream
	}
	switch data, whole := body.InMemory(); {
	case body.Streams:
		out.Body = newUpload(r, body, held)
		out.ContentLength = r.ContentLength
	case !whole || len(data) > 0 || len(r.Trailer) > 0:
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(body.Taken()), nil }
		out.Body = io.NopCloser(body.Taken())
		out.ContentLength = r.ContentLength
	}
	if len(r.Trailer) > 0 {
		out.ContentLength = -1
	}
	return out
}

// OriginForm is the request's path and query, exactly as sent.
func OriginForm(r *http.Request) string {
	if !r.URL.IsAbs() {
		return r.RequestURI
	}
	_, rest, _ := strings.Cut(r.RequestURI, "://")
	return "/" + strings.TrimPrefix(rest[strings.IndexAny(rest+"/", "/?"):], "/")
}

// An Exchange is one call upstream: its answer, whose body can be looked at before it is relayed, or its failure.
type Exchange struct {
	Answer *http.Response
	Err    error
	Sent   upstream.Sent
	terms  upstream.Terms
	// Cancelled says that the call failed on the client's account or our own, and not on upstream's.
	Cancelled bool
	upload    *upload

	// chunk[:peeked] has been read from the answer's body, and readErr is what that read ended with.
	chunk   *[chunkSize]byte
	peeked  int
	readErr error
}

// Send waits for the answer's headers. The result must be closed.
func (rl *Relay) Send(ctx context.Context, out *http.Request, terms upstream.Terms) *Exchange {
	x := &Exchange{terms: terms}
	x.upload, _ = out.Body.(*upload)
	x.Answer, x.Sent, x.Err = rl.Upstream.Send(ctx, out, terms) //nolint:bodyclose // in Close
	if x.Err != nil {
		x.Cancelled = ctx.Err() != nil || errors.Is(x.Err, upstream.ErrWithdrawn) || errors.Is(x.Err, upstream.ErrBody)
		return x
	}
	dropAnswerHops(x.Answer)
	x.chunk = chunks.Get().(*[chunkSize]byte)
	if x.Answer.StatusCode == http.StatusSwitchingProtocols {
		x.readErr = io.EOF // what follows is no body
	}
	return x
}

// uploading reports whether upstream has answered, or failed, before the client had sent all.
func (x *Exchange) uploading() bool { return x.upload != nil && !x.upload.ended.Load() }

// Unanswered is the usage of a failed exchange. The provider may have charged for each time that it was sent.
func (x *Exchange) Unanswered(cost float64) event.Usage {
	usage := event.Usage{Outcome: event.Lost, Cost: cost * float64(x.Sent.Times), Elapsed: x.Sent.Elapsed}
	switch {
	case x.Sent.Times == 0 && x.Cancelled:
		usage.Outcome = event.Unsent
	case x.Sent.Times == 0:
		usage.Outcome = event.Failed
	case x.Cancelled:
		usage.Outcome = event.Abandoned
	}
	return usage
}

// Explain words the failure for the client.
func (x *Exchange) Explain(host string) *problem.Problem {
	err := x.Err
	switch {
	case errors.Is(err, upstream.ErrBody):
		return BrokenBody
	case errors.Is(err, upstream.ErrSilent):
		err = errors.New("nothing came for " + x.terms.Silence.String())
	}
	if x.Sent.Times == 0 {
		return problem.Unreachable(host, err)
	}
	return problem.New(http.StatusBadGateway, "%s took the request but did not answer: %s. "+
		"A write may have taken effect, so check before repeating it.", host, text.Printable(err.Error()))
}

// Peek returns the next n bytes of the answer's body or more, or all there is, without using them up.
func (x *Exchange) Peek(n int) []byte {
	for x.peeked < min(n, chunkSize) && x.readErr == nil {
		var got int
		got, x.readErr = x.Answer.Body.Read(x.chunk[x.peeked:])
		x.peeked += got
	}
	return x.chunk[:x.peeked]
}

// next returns a piece of the body that is good until the next call. err is io.EOF with the last.
func (x *Exchange) next() (piece []byte, err error) {
	piece = x.Peek(1)
	x.peeked = 0
	return piece, x.readErr
}

// Withdraw takes a short answer whole, so that the request can be sent again. If it reports false, either that or
// the request's body is too long to be kept, and the answer can still be relayed.
func (x *Exchange) Withdraw() (answerBody []byte, ok bool) {
	answerBody = x.Peek(chunkSize)
	if !errors.Is(x.readErr, io.EOF) || x.upload != nil && !x.upload.rewind() {
		return nil, false
	}
	x.upload = nil
	return bytes.Clone(answerBody), true
}

// keepChunk takes the pieces' memory out of reuse, for an HTTP/2 write that failed and may still be reading it.
func (x *Exchange) keepChunk() { x.chunk = nil }

// Close may be called twice.
func (x *Exchange) Close() {
	if x.Answer != nil {
		x.Answer.Body.Close()
	}
	if x.chunk != nil {
		chunks.Put(x.chunk)
		x.chunk = nil
	}
	if x.upload != nil {
		x.upload.detach(x.Answer != nil)
		x.upload = nil
	}
}
