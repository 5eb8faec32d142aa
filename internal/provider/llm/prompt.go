package llm

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ratelord/ratelord/internal/provider"
)

// A Prompt is what is kept of a request's body: its measures, and none of its text.
type Prompt struct {
	Endpoint Endpoint
	Model    string
	// MaxTokens bounds the output of all choices together; 0 if the request sets no bound.
	MaxTokens float64
	// Bytes is the length of the keys and values, less the images, sounds and files, which Attachments counts.
	Bytes, Attachments float64

	// prefix is equal for prompts that begin alike, and so may share the provider's cache; 0 for a short one.
	prefix uint64
}

// unknownModel stands in where a request names no model, or something that is no model's name.
const unknownModel = "unknown"

// readPrompt measures a body. One that stops being JSON is measured up to there.
func readPrompt(endpoint Endpoint, body io.Reader, h http.Header) Prompt {
	p := Prompt{Endpoint: endpoint, Model: endpoint.Model}
	choices := 1.0
	var tools, system, messages opening
	in, done := decode(body, h)
	defer done()
	w := walker{in: in, visit: func(path []byte, value scalar) {
		key := path[bytes.LastIndexByte(path, '.')+1:]
		if isAttachment(key, value) {
			p.Attachments++
			return
		}
		p.Bytes += float64(len(key) + value.size)
		switch string(path) {
		case "model":
			p.Model = cmp.Or(endpoint.Model, value.text())
		case "max_tokens", "max_completion_tokens", "max_output_tokens", "max_tokens_to_sample":
			n, _ := value.count()
			p.MaxTokens = max(p.MaxTokens, n)
		case "n":
			choices, _ = value.count()
		}
		switch {
		case bytes.HasPrefix(path, []byte("tools[")):
			tools.add(value.head)
		case bytes.HasPrefix(path, []byte("system")):
			system.add(value.head)
		case bytes.HasPrefix(path, []byte("messages[")):
			messages.add(value.head)
		}
	}}
	_ = w.walk() // the provider judges the body
	p.Model = cmp.Or(cleanName(p.Model), unknownModel)
	p.MaxTokens = min(p.MaxTokens*max(1, choices), mostTokens)
	p.prefix = cmp.Or(tools.hash()^system.hash(), messages.hash())
	return p
}

// isAttachment recognises encoded data, whose length says little of its cost.
func isAttachment(key []byte, value scalar) bool {
	if value.size < longestHead || bytes.IndexByte(value.head, ' ') >= 0 {
		return false
	}
	return string(key) == "data" || string(key) == "file_data" || bytes.HasPrefix(value.head, []byte("data:"))
}

// An opening is the first text of one part of a prompt. Providers cache nothing shorter.
type opening []byte

func (o *opening) add(text []byte) { *o = append(*o, text[:min(len(text), longestHead-len(*o))]...) }

func (o *opening) hash() uint64 {
	if len(*o) < longestHead {
		return 0
	}
	return xxhash.Sum64(*o)
}

const longestName = 100

// cleanName returns a name that is fit for the ledger and for metrics, or "". It mends nothing, since what stands
// in a name's place by mistake may be a prompt or a key.
func cleanName(name string) string {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.:/@"
	if len(name) > longestName || strings.Trim(name, allowed) != "" || provider.Redact(name) != name {
		return ""
	}
	return name
}
