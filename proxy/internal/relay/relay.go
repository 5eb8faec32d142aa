// Package relay moves a request upstream and its answer back, unchanged. It knows nothing of verdicts.
package relay

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/internal/util/header"
	"github.com/ratelord/ratelord/internal/util/spool"
	"github.com/ratelord/ratelord/internal/util/suspend"
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

// A Relay has what all exchanges share.
type Relay struct {
	Upstream *upstream.Client
	// Timeout ends an exchange in which no byte moves for this long, unless its terms allow longer.
	Timeout time.Duration
	// Memory and Disk hold the bodies that are read before they are sent.
	Memory Memory
	Disk   *spool.Disk
	// Upgraded carries a connection that has switched protocols, as a WebSocket does.
	Upgraded func(http.ResponseWriter, *http.Response)
}

// A Tap reads an answer on its way to the client.
type Tap interface {
	// Take sees each piece before the client does.
	Take(piece []byte, last bool)
	// Followed reports whether the answer is wanted even if its client has left.
	Followed() bool
	// Blocking brackets a write to the client.
	Blocking() (done func())
}

type noTap struct{}

func (noTap) Take([]byte, bool) {}
func (noTap) Followed() bool    { return false }
func (noTap) Blocking() func()  { return func() {} }

// Pass sends and answers with no verdict. A failure is worded as the provider would, which may be nil.
func (rl *Relay) Pass(
	w http.ResponseWriter, r, out *http.Request, terms upstream.Terms, as provider.Provider, secret string,
) {
	x := rl.Send(r.Context(), out, terms)
	defer x.Close()
	if x.Err != nil {
		x.Fail(w, r, x.Explain(out.URL.Hostname()).Without(secret, r.URL.RawQuery), as)
		return
	}
	CopyHeader(w.Header(), x.Answer.Header)
	rl.Stream(w, r, x, noTap{})
}

// Write gives the client a body that is in memory.
func (rl *Relay) Write(w http.ResponseWriter, body []byte) {
	if len(body) <= chunkSize {
		_, _ = w.Write(body) // a client that has left needs no answer
		return
	}
	for chunk := range slices.Chunk(body, chunkSize) {
		if push(w, chunk, rl.Timeout) != nil {
			Abort()
		}
	}
}

// Abort breaks the client's stream. A handler that merely returned would seem to have answered in full.
func Abort() { panic(http.ErrAbortHandler) }

// Stream gives an answer to the client, whose header is set already.
func (rl *Relay) Stream(w http.ResponseWriter, r *http.Request, x *Exchange, tap Tap) {
	answer, timeout := x.Answer, x.terms.Silence
	if answer.StatusCode == http.StatusSwitchingProtocols {
		rl.Upgraded(w, answer)
		return
	}
	closeAfterUpload(w, r, x)
	if len(answer.Trailer) > 0 {
		w.Header()["Trailer"] = slices.Sorted(maps.Keys(answer.Trailer))
		if r.ProtoMajor == 1 {
			delete(w.Header(), "Content-Length") // HTTP/1.1 has trailers only after chunks
		}
	}
	w.WriteHeader(answer.StatusCode)

	var readErr, writeErr error
	// Headers leave with the first bytes of the body, unless those may be long in coming.
	events := strings.HasPrefix(header.First(answer.Header, "Content-Type"), "text/event-stream")
	streaming := answer.ContentLength < 0 && (timeout > rl.Timeout || events)
	if streaming {
		writeErr = push(w, nil, timeout)
	}
	// A call whose client has left is read on for those who share it.
	for ; readErr == nil && (writeErr == nil || tap.Followed()); streaming = true {
		var piece []byte
		piece, readErr = x.next()
		last := errors.Is(readErr, io.EOF)
		tap.Take(piece, last)
		switch {
		case writeErr != nil:
		case last && !streaming && len(answer.Trailer) == 0:
			_, writeErr = w.Write(piece)
		default:
			done := tap.Blocking()
			writeErr = push(w, piece, timeout)
			done()
		}
	}
	if writeErr != nil {
		x.keepChunk()
	}
	if writeErr != nil || !errors.Is(readErr, io.EOF) {
		Abort()
	}
	for name, values := range answer.Trailer {
		w.Header()[http.TrailerPrefix+name] = values
	}
}

// Fail tells the client why there is no answer, if there is a client to tell.
func (x *Exchange) Fail(w http.ResponseWriter, r *http.Request, why *problem.Problem, as provider.Provider) {
	if x.Cancelled && !errors.Is(x.Err, upstream.ErrBody) {
		Abort()
	}
	closeAfterUpload(w, r, x)
	why.WriteAs(w, as)
}

func closeAfterUpload(w http.ResponseWriter, r *http.Request, x *Exchange) {
	if x.uploading() && r.ProtoMajor == 1 {
		w.Header().Set("Connection", "close") // the rest of the body stands before any next request
	}
}

// push sends data at once, and gives up on a client that takes none of it for too long.
func push(w http.ResponseWriter, data []byte, timeout time.Duration) error {
	client := http.NewResponseController(w)
	defer expireAfter(timeout, client.SetWriteDeadline).Stop()
	if _, err := w.Write(data); err != nil {
		return err
	}
	return client.Flush()
}

// expireAfter stands in for setting a deadline, since that of an HTTP/2 stream would not allow for a suspension.
func expireAfter(timeout time.Duration, setDeadline func(time.Time) error) *suspend.Timer {
	return suspend.AfterFunc(timeout, func() {
		_ = setDeadline(time.Unix(1, 0)) // fails only once closed, as the read or write then does
	})
}
