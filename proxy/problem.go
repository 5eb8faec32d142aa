package proxy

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
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/internal/util/text"
)

// A problem is an answer of the proxy's own, other than a verdict. Its message names the cause and the fix.
type problem struct {
	status  int
	message string
}

func problemf(status int, format string, args ...any) *problem {
	return &problem{status, provider.Redact("ratelord: " + fmt.Sprintf(format, args...))}
}

func badRequest(format string, args ...any) *problem {
	return problemf(http.StatusBadRequest, format, args...)
}

var (
	badHost = badRequest("the request names no valid host; use an ASCII name or an IP address, and a port from 1 to 65535.")

	badPassword = problemf(http.StatusProxyAuthRequired, "this proxy needs an agent's name and password: "+
		"use http://AGENT:PASSWORD@HOST:PORT as the proxy URL, or http://HOST:PORT/-/AGENT:PASSWORD as the base URL.")

	tooManyTunnels = problemf(http.StatusServiceUnavailable, "too many tunnels are open: the most is %d, or fewer "+
		"under a low `ulimit -n`. List hosts that need no governing in NO_PROXY.", maxTunnels)

	nestedConnect = problemf(http.StatusMethodNotAllowed, "CONNECT is taken only as the first request on the proxy's port.")
)

// unreachable words a failure to get any answer from a host.
func unreachable(host string, err error) *problem {
	switch {
	case errors.Is(err, errNotAllowed):
		return problemf(http.StatusForbidden, "%v. Its operator can allow that, or the client can list %s in NO_PROXY.", err, host)
	case errors.Is(err, upstream.ErrLoop):
		return problemf(http.StatusLoopDetected, "cannot connect to %s: %v. %s", host, upstream.ErrLoop, upstream.Advice(err))
	}
	return problemf(http.StatusBadGateway, "cannot reach %s: %s. %s", host, text.Printable(err.Error()), upstream.Advice(err))
}

// without blanks text that a cause may have quoted.
func (p *problem) without(secrets ...string) *problem {
	message := p.message
	for _, secret := range secrets {
		message = blank(message, secret)
	}
	return &problem{p.status, message}
}

// shortestSecret keeps a made-up token such as "x" from blanking parts of every name.
const shortestSecret = 8

func blank(s, secret string) string {
	if len(secret) < shortestSecret || len(s) < len(secret) {
		return s
	}
	// Scopes are lower-cased on the way.
	return strings.ReplaceAll(strings.ReplaceAll(s, secret, "[redacted]"), strings.ToLower(secret), "[redacted]")
}

func (p *problem) encode() (http.Header, []byte) {
	body, _ := json.Marshal(map[string]string{"message": p.message}) // strings always marshal
	h := http.Header{
		"Content-Type": {"application/json; charset=utf-8"}, "Content-Length": {strconv.Itoa(len(body))},
		"X-Content-Type-Options": {"nosniff"}, "Cache-Control": {"no-store"},
	}
	if p.status == http.StatusProxyAuthRequired {
		h.Set("Proxy-Authenticate", `Basic realm="ratelord", charset="UTF-8"`)
	}
	return h, body
}

func (p *problem) write(w http.ResponseWriter) {
	h, body := p.encode()
	maps.Copy(w.Header(), h)
	w.WriteHeader(p.status)
	_, _ = w.Write(body) // a client that has left needs no answer
}

// writeProblem words a problem so that the target's clients can read it. The target may be nil.
func (t *target) writeProblem(w http.ResponseWriter, p *problem) {
	if t != nil {
		if own, ok := t.provider.(provider.ErrorWriter); ok {
			h, body := own.Error(p.status, p.message)
			maps.Copy(w.Header(), h)
			w.WriteHeader(p.status)
			_, _ = w.Write(body) // a client that has left needs no answer
			return
		}
	}
	p.write(w)
}

// response is the form in which goproxy refuses a CONNECT.
func (p *problem) response() *http.Response {
	h, body := p.encode()
	return &http.Response{
		StatusCode: p.status, ProtoMajor: 1, ProtoMinor: 1, Close: true,
		Header: h, ContentLength: int64(len(body)), Body: io.NopCloser(bytes.NewReader(body)),
	}
}

// A logLimit lets one line through each minute, since a failing client retries without end.
type logLimit struct{ last atomic.Int64 }

func (l *logLimit) allow() bool {
	now, last := time.Now().Unix(), l.last.Load()
	return max(now-last, last-now) >= 60 && l.last.CompareAndSwap(last, now)
}
