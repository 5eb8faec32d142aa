package standin

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/andybalholm/brotli"
)

type compressor interface {
	io.WriteCloser
	Flush() error
}

// An answer is compressed if the client allows that, even if it is a stream.
type answer struct {
	w          http.ResponseWriter
	out        io.Writer
	compressor compressor
	gap        time.Duration
}

func newAnswer(w http.ResponseWriter, r *http.Request, gap time.Duration) *answer {
	a := &answer{w: w, out: w, gap: gap}
	switch accepted := r.Header.Get("Accept-Encoding"); {
	case strings.Contains(accepted, "br"):
		w.Header().Set("Content-Encoding", "br")
		a.compressor = brotli.NewWriter(w)
	case strings.Contains(accepted, "gzip"):
		w.Header().Set("Content-Encoding", "gzip")
		a.compressor = gzip.NewWriter(w)
	default:
		return a
	}
	a.out = a.compressor
	return a
}

func (a *answer) close() {
	if a.compressor != nil {
		a.compressor.Close()
	}
}

func (a *answer) whole(status int, body object) {
	a.w.Header().Set("Content-Type", "application/json")
	a.w.WriteHeader(status)
	_ = json.NewEncoder(a.out).Encode(body) // a client that has left needs no answer
}

// event sends an object, under the name of its type if it has one, or any other data as it prints.
func (a *answer) event(data any) {
	a.w.Header().Set("Content-Type", "text/event-stream")
	if o, ok := data.(object); ok {
		if name, ok := o["type"]; ok {
			fmt.Fprintf(a.out, "event: %s\n", name)
		}
		data, _ = json.Marshal(o) // built here from plain values
	}
	fmt.Fprintf(a.out, "data: %s\n\n", data)
	if a.compressor != nil {
		_ = a.compressor.Flush()
	}
	_ = http.NewResponseController(a.w).Flush()
	time.Sleep(a.gap)
}

func (c *call) failure(kind, code, message string) object {
	if c.anthropic {
		return object{"type": "error", "error": object{"type": kind, "message": message}}
	}
	return object{"error": object{"type": kind, "code": code, "param": nil, "message": message}}
}

func (c *call) answer(a *answer) {
	switch {
	case c.fault == "billing" && c.anthropic:
		body := c.failure("rate_limit_error", "", "The monthly spend limit was reached.")
		body["error"].(object)["details"] = object{"error_code": "enforced_spend_limit_reached"}
		a.whole(http.StatusTooManyRequests, body)
	case c.fault == "billing":
		a.whole(http.StatusTooManyRequests,
			c.failure("insufficient_quota", "insufficient_quota", "There is no credit left."))
	case c.fault == "overloaded" && c.anthropic:
		a.whole(529, c.failure("overloaded_error", "", "Overloaded"))
	case c.fault == "overloaded":
		a.whole(http.StatusServiceUnavailable, c.failure("server_error", "server_is_overloaded", "Overloaded"))
	case c.anthropic:
		c.message(a)
	case strings.HasSuffix(c.route, "/responses"):
		c.response(a)
	case strings.HasSuffix(c.route, "/embeddings"):
		a.whole(http.StatusOK, object{"model": c.Model, "data": []object{{"embedding": []float64{0.5}}},
			"usage": object{"prompt_tokens": c.input, "total_tokens": c.input}})
	default:
		c.chat(a)
	}
}

// deltas streams the completion a word at a time, and reports false if a fault ended it halfway.
func (c *call) deltas(a *answer, delta object) bool {
	for i := range c.output {
		switch {
		case i != c.output/2:
		case c.fault == "cut":
			panic(http.ErrAbortHandler)
		case c.fault == "overloaded-event":
			a.event(c.failure("overloaded_error", "server_is_overloaded", "Overloaded"))
			return false
		case c.fault == "rate-limit-event":
			a.event(c.failure("rate_limit_error", "rate_limit_exceeded", "The rate limit was reached."))
			return false
		}
		a.event(delta)
	}
	return true
}

func (c *call) text() string { return strings.Repeat(Word, c.output) }

func (c *call) message(a *answer) {
	message := object{
		"id": "msg_1", "type": "message", "role": "assistant", "model": c.Model, "stop_reason": "end_turn",
		"content": []object{{"type": "text", "text": c.text()}},
		"usage":   object{"input_tokens": c.input, "output_tokens": c.output},
	}
	if !c.Stream {
		a.whole(http.StatusOK, message)
		return
	}
	message["content"], message["stop_reason"], message["usage"] = []object{}, nil,
		object{"input_tokens": c.input, "output_tokens": 1}
	a.event(object{"type": "message_start", "message": message})
	a.event(object{"type": "content_block_start", "index": 0, "content_block": object{"type": "text", "text": ""}})
	if c.deltas(a, object{"type": "content_block_delta", "index": 0,
		"delta": object{"type": "text_delta", "text": Word}}) {
		a.event(object{"type": "content_block_stop", "index": 0})
		a.event(object{"type": "message_delta", "delta": object{"stop_reason": "end_turn"},
			"usage": object{"output_tokens": c.output}})
		a.event(object{"type": "message_stop"})
	}
}

func (c *call) chat(a *answer) {
	usage := object{"prompt_tokens": c.input, "completion_tokens": c.output, "total_tokens": c.input + c.output}
	if !c.Stream {
		a.whole(http.StatusOK, object{"id": "chatcmpl-1", "object": "chat.completion", "model": c.Model, "usage": usage,
			"choices": []object{{"index": 0, "finish_reason": "stop",
				"message": object{"role": "assistant", "content": c.text()}}}})
		return
	}
	if !c.deltas(a, object{"id": "chatcmpl-1", "usage": nil,
		"choices": []object{{"index": 0, "delta": object{"content": Word}}}}) {
		return
	}
	if c.StreamOptions.IncludeUsage {
		a.event(object{"id": "chatcmpl-1", "usage": usage, "choices": []object{}})
	}
	a.event("[DONE]")
}

func (c *call) response(a *answer) {
	response := object{
		"id": "resp_1", "object": "response", "status": "completed", "error": nil, "model": c.Model,
		"output": []object{{"type": "message", "role": "assistant",
			"content": []object{{"type": "output_text", "text": c.text()}}}},
		"usage": object{"input_tokens": c.input, "output_tokens": c.output, "total_tokens": c.input + c.output},
	}
	if !c.Stream {
		a.whole(http.StatusOK, response)
		return
	}
	a.event(object{"type": "response.created",
		"response": object{"id": "resp_1", "status": "in_progress", "usage": nil}})
	if c.deltas(a, object{"type": "response.output_text.delta", "delta": Word}) {
		a.event(object{"type": "response.completed", "response": response})
	}
}
