// Package problem words the answers that the proxy gives on its own account, other than verdicts.
package problem

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strconv"
	"strings"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/internal/util/text"
)

// ErrNotAllowed is why an exposed proxy keeps away from a host.
var ErrNotAllowed = errors.New("an exposed proxy may not connect there")

// A Problem's message names the cause and the fix.
type Problem struct {
	Status  int
	Message string
}

// New formats a problem, with no token in it.
func New(status int, format string, args ...any) *Problem {
	return &Problem{status, provider.Redact("ratelord: " + fmt.Sprintf(format, args...))}
}

// BadRequest is New with the status 400.
func BadRequest(format string, args ...any) *Problem {
	return New(http.StatusBadRequest, format, args...)
}

// Unreachable words a failure to get any answer from a host.
func Unreachable(host string, err error) *Problem {
	switch {
	case errors.Is(err, ErrNotAllowed):
		return New(http.StatusForbidden, "%v. Its operator can allow that, or the client can list %s in NO_PROXY.",
			err, host)
	case errors.Is(err, upstream.ErrLoop):
		return New(http.StatusLoopDetected, "cannot connect to %s: %v. %s", host, upstream.ErrLoop,
			upstream.Advice(err))
	}
	return New(http.StatusBadGateway, "cannot reach %s: %s. %s", host, text.Printable(err.Error()),
		upstream.Advice(err))
}

// Without blanks text that a cause may have quoted.
func (p *Problem) Without(secrets ...string) *Problem {
	message := p.Message
	for _, secret := range secrets {
		message = provider.Blank(message, secret)
	}
	return &Problem{p.Status, message}
}

// Write answers a request whose API is unknown.
func (p *Problem) Write(w http.ResponseWriter) { p.WriteAs(w, nil) }

// WriteAs answers in the form that the provider's clients can read.
func (p *Problem) WriteAs(w http.ResponseWriter, as provider.Provider) {
	h, body := p.encode(as)
	maps.Copy(w.Header(), h)
	w.WriteHeader(p.Status)
	_, _ = w.Write(body) // a client that has left needs no answer
}

// Response is the form in which goproxy refuses a CONNECT. The message is in the status line too, since no client
// shows that answer's body.
func (p *Problem) Response() *http.Response {
	h, body := p.encode(nil)
	return &http.Response{
		Status:     http.StatusText(p.Status) + " (" + plainASCII(p.Message) + ")",
		StatusCode: p.Status, ProtoMajor: 1, ProtoMinor: 1, Close: true,
		Header: h, ContentLength: int64(len(body)), Body: io.NopCloser(bytes.NewReader(body)),
	}
}

func plainASCII(s string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, s)
}

func (p *Problem) encode(as provider.Provider) (http.Header, []byte) {
	if own, ok := as.(provider.ErrorWriter); ok {
		return own.Error(p.Status, p.Message)
	}
	body, _ := json.Marshal(map[string]string{"message": p.Message}) // strings always marshal
	h := http.Header{
		"Content-Type":           {"application/json; charset=utf-8"},
		"Content-Length":         {strconv.Itoa(len(body))},
		"X-Content-Type-Options": {"nosniff"},
		"Cache-Control":          {"no-store"},
	}
	if p.Status == http.StatusProxyAuthRequired {
		h.Set("Proxy-Authenticate", `Basic realm="ratelord", charset="UTF-8"`)
	}
	return h, body
}
