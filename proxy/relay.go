package proxy

import (
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/internal/util/suspend"
)

// relay streams an answer to the client, whose header is set already. The copier and the meter may be nil.
func (p *Proxy) relay(w http.ResponseWriter, r *http.Request, x *exchange, copier *copier, meter *meter) {
	answer, timeout := x.answer, x.terms.Silence
	if answer.StatusCode == http.StatusSwitchingProtocols {
		p.relayUpgraded(w, answer)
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
	streaming := answer.ContentLength < 0 && (timeout > p.timeout || strings.HasPrefix(first(answer.Header, "Content-Type"), "text/event-stream"))
	if streaming {
		writeErr = push(w, nil, timeout)
	}
	// A call whose client has left is read on for those who share it.
	for ; readErr == nil && (writeErr == nil || copier.followed()); streaming = true {
		var piece []byte
		piece, readErr = x.next()
		last := errors.Is(readErr, io.EOF)
		copier.take(piece, last, answer)
		meter.take(piece, last)
		switch {
		case writeErr != nil:
		case last && !streaming && len(answer.Trailer) == 0:
			_, writeErr = w.Write(piece)
		default:
			done := copier.blocking()
			writeErr = push(w, piece, timeout)
			done()
		}
	}
	if writeErr != nil {
		x.keepChunk()
	}
	if writeErr != nil || !errors.Is(readErr, io.EOF) {
		abort()
	}
	for name, values := range answer.Trailer {
		w.Header()[http.TrailerPrefix+name] = values
	}
}

// relayFailure tells the client why there is no answer, if there is a client to tell.
func relayFailure(w http.ResponseWriter, r *http.Request, x *exchange, to *target, why *problem) {
	if x.cancelled && !errors.Is(x.err, upstream.ErrBody) {
		abort()
	}
	closeAfterUpload(w, r, x)
	to.writeProblem(w, why)
}

func closeAfterUpload(w http.ResponseWriter, r *http.Request, x *exchange) {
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

// relayUpgraded carries a WebSocket as a tunnel.
func (p *Proxy) relayUpgraded(w http.ResponseWriter, answer *http.Response) {
	server, ok := answer.Body.(io.ReadWriteCloser)
	if !ok {
		abort()
	}
	t := p.tunnels.add()
	if t == nil {
		clear(w.Header())
		tooManyTunnels.write(w)
		return
	}
	defer p.tunnels.remove(t)
	w.WriteHeader(answer.StatusCode)
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		abort()
	}
	defer conn.Close()
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	if _, err := server.Write(early); err == nil {
		t.carry(conn, server)
	}
}
