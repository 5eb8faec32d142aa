package cache

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"
)

// maxInflated bounds what is unpacked to look inside a stored body.
const maxInflated = 8 * MaxBody

// An Answer may be shared between requests, so nobody may change it.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte
}

// An entry is what is known of one request. Once stored it does not change.
type entry struct {
	// content is nil where only the client has the body.
	content *content
	// header has nothing that describes one exchange, such as limits or the date.
	header  http.Header
	variant uint64
	// unchanged is a moving average of how often revalidation found no change.
	unchanged float32

	// asOf is when the request that last confirmed the content was sent, and version the owner's by then.
	asOf    time.Time
	version version
	owner   string

	// latestToken is all that a key marked latest stores.
	latestToken [16]byte
}

// Revalidations count as probably free from the first that found no change; two changes running end that.
const (
	unchangedAtFirst = 0.5
	unchangedEnough  = 0.6
	unchangedDecay   = 0.75
)

func (e *entry) weight() uint32 {
	const perEntry, perHeader = 400, 100
	n := perEntry
	if e.content != nil {
		n += cap(e.content.body)
	}
	for name, values := range e.header {
		n += perHeader + len(name)
		for _, value := range values {
			n += len(value)
		}
	}
	return uint32(n)
}

// content is a body, and what inspecting it showed. That waits for the first reuse, which most bodies never get.
type content struct {
	body        []byte
	once        sync.Once
	unusable    bool // unreadable, short-lived, or a GraphQL answer with errors
	mayHidePage bool // a 304 would not prove that its Link still holds
}

func (e *entry) inspect(r *Request) *content {
	c := e.content
	c.once.Do(func() {
		plain, ok := e.inflate()
		c.unusable = !ok || r.GraphQL && hasErrors(plain) || r.Validator.Expires(r.URL, e.header, plain)
		c.mayHidePage = ok && !r.GraphQL && r.Validator.MayHidePage(r.URL, e.header, plain)
	})
	return c
}

func (e *entry) inflate() ([]byte, bool) {
	switch strings.ToLower(e.header.Get("Content-Encoding")) {
	case "", "identity":
		return e.content.body, true
	case "gzip":
		z, err := gzip.NewReader(bytes.NewReader(e.content.body))
		if err != nil {
			return nil, false
		}
		plain, err := io.ReadAll(io.LimitReader(z, maxInflated+1))
		return plain, err == nil && len(plain) <= maxInflated
	}
	return nil, false
}

func hasErrors(graphQL []byte) bool {
	var answer struct{ Errors []struct{} }
	return json.Unmarshal(graphQL, &answer) != nil || len(answer.Errors) > 0
}

// tagFor guesses the ETag that GitHub would give this body for another token.
func (e *entry) tagFor(r *Request) string {
	plain, _ := e.inflate()
	// GitHub indents after hashing.
	if getsIndentedJSON(r.Header.Get("User-Agent")) && bytes.Contains(plain, []byte("\n  ")) {
		var compact bytes.Buffer
		if strings.Contains(e.header.Get("Content-Type"), "json") && json.Compact(&compact, plain) == nil {
			plain = compact.Bytes()
		}
	}
	return r.Validator.ETagFor(r.Header, plain)
}

// storable copies the headers that stay true for as long as the body does.
func storable(h http.Header) http.Header {
	kept := make(http.Header, len(h))
	for name, values := range h {
		switch name {
		case "Date", "Age", "Retry-After", "X-Github-Request-Id":
		default:
			if !strings.HasPrefix(name, "X-Ratelimit-") {
				kept[name] = values
			}
		}
	}
	return kept
}

// describesBody names the headers that a 304 must not replace: its own would describe a body that it lacks.
func describesBody(header string) bool {
	switch header {
	case "Content-Length", "Content-Encoding", "Content-Type", "Etag", "Vary":
		return true
	}
	return false
}

// describesToken names the headers that do not pass from one token's answer to another's.
func describesToken(header string) bool {
	return strings.HasPrefix(header, "X-Oauth-") || header == "Github-Authentication-Token-Expiration"
}
