package llm

import (
	"bytes"
	"io"
	"net/http"
	"strings"
)

// An Error is what an answer says went wrong. Message may quote the prompt, so it is only ever matched.
type Error struct{ Type, Code, Message string }

// usage is what an answer's body has shown so far.
type usage struct {
	input, cacheWrite, cacheRead, output float64
	// hasOutput is set only by a final count: a stream may open with a provisional one.
	hasInput, hasOutput bool

	stream bool
	// deltas and deltaBytes measure a stream's text, in case it ends without a count.
	deltas, deltaBytes float64

	err Error
}

// read follows a body to its end, be it one JSON document or a stream of events.
func (u *usage) read(body io.Reader, h http.Header) {
	in, done := decode(body, h)
	defer done()
	w := walker{in: in, visit: u.visit}
	// The first byte tells the two apart, whatever a gateway has made of Content-Type.
	if first, err := w.peek(); err == nil && first == '{' {
		_ = w.walk() // what was read before a fault still holds
	} else if err == nil {
		u.stream = true
		w.walkEvents()
	}
}

func (u *usage) visit(path []byte, value scalar) {
	// A stream's events may wrap what a whole answer has at its top.
	path, opening := bytes.CutPrefix(path, []byte("message."))
	path = bytes.TrimPrefix(path, []byte("response."))
	if field, ok := bytes.CutPrefix(path, []byte("usage.")); ok {
		if n, ok := value.count(); ok {
			u.count(field, n, !opening)
		}
		return
	}
	if !value.quoted || value.size == 0 {
		return
	}
	switch string(path) {
	case "error.type":
		u.err.Type = value.text()
	case "error.code", "error.details.error_code", "code":
		u.err.Code = value.text()
	case "error.message":
		u.err.Message = strings.ToLower(value.text())
	case "delta", "delta.text", "delta.thinking", "delta.partial_json", "choices[].text", "choices[].delta.content",
		"choices[].delta.refusal", "choices[].delta.tool_calls[].function.arguments":
		u.deltas++
		u.deltaBytes += float64(value.size)
	}
}

// count takes one field of a usage object. A stream's counts are running totals, so the last one stands.
func (u *usage) count(field []byte, n float64, final bool) {
	switch string(field) {
	case "input_tokens", "prompt_tokens":
		u.input, u.hasInput = n, true
	case "cache_creation_input_tokens":
		u.cacheWrite = n
	case "cache_read_input_tokens":
		u.cacheRead = n
	case "output_tokens", "completion_tokens":
		u.output, u.hasOutput = n, final
	}
}

// streamed estimates the output from the text that came: a token is some four bytes, and an event has at least one.
func (u *usage) streamed() float64 { return max(u.output, u.deltas, float64(int(u.deltaBytes/4))) }
