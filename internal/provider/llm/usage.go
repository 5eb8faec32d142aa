package llm

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
	"strings"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// usage is what an answer's body has shown so far.
type usage struct {
	// total is the answer's own count. steps sums its iterations, some of which that count leaves out.
	total, steps counts
	// hasOutput is set only by a final count: a stream may open with a provisional one.
	hasInput, hasOutput bool
	searches            int64

	model, tier, speed, region string
	// hasTier tells the standard tier from none that is named.
	hasTier bool
	// id stands for the response, and unfinished says that it is still being worked on in the background.
	id         uint64
	unfinished bool

	stream bool
	// deltas and deltaBytes measure a stream's text, in case it ends without a count.
	deltas, deltaBytes float64

	err     Error
	current document
}

// A document is a whole answer, or one event of a stream. It holds what has a meaning only once all of it is read.
type document struct {
	kind, code, message string
	steps               counts
	searches            int64
}

// read follows a body to its end, be it one JSON document or a stream of events.
func (u *usage) read(body io.Reader, h http.Header) {
	in, done := decode(body, h)
	defer done()
	w := walker{in: in, visit: u.visit}
	// The first byte tells the two apart, whatever a gateway has made of Content-Type.
	first, err := w.peek()
	switch {
	case err != nil:
	case first == '{' || first == '[':
		_ = w.walk() // what was read before a fault still holds
		u.endDocument()
	default:
		u.stream = true
		w.walkEvents(u.endDocument)
	}
}

// endDocument takes in what only the whole of a document shows.
func (u *usage) endDocument() {
	d := u.current
	u.current = document{}
	if d.kind == "error" {
		u.err.Code = cmp.Or(u.err.Code, d.code)
		u.err.Message = cmp.Or(u.err.Message, d.message)
	}
	u.steps = cmp.Or(d.steps, u.steps)
	u.searches = max(u.searches, d.searches)
}

func (u *usage) visit(path []byte, value scalar) {
	if string(path) == "type" {
		u.current.kind = value.text()
		return
	}
	// A stream's events may wrap what a whole answer has at its top, and Gemini may send them as one list.
	path = bytes.TrimPrefix(path, []byte("[]."))
	path, opening := bytes.CutPrefix(path, []byte("message."))
	path = bytes.TrimPrefix(path, []byte("response."))
	path = bytes.TrimPrefix(path, []byte("x_groq."))
	switch section, field, _ := bytes.Cut(path, []byte(".")); string(section) {
	case "usage", "usageMetadata":
		u.visitUsage(field, value, !opening)
	case "error":
		u.err.visit(field, value)
	default:
		if value.quoted && value.size > 0 {
			u.visitText(path, value)
		}
	}
}

func (u *usage) visitText(path []byte, value scalar) {
	switch string(path) {
	case "delta", "delta.text", "delta.thinking", "delta.partial_json", "delta.content",
		"choices[].text", "choices[].delta.content", "choices[].delta.refusal", "choices[].delta.reasoning",
		"choices[].delta.reasoning_content", "choices[].delta.tool_calls[].function.arguments",
		"candidates[].content.parts[].text":
		u.deltas++
		u.deltaBytes += float64(value.size)
	case "model", "modelVersion":
		if u.model == "" {
			u.model = cleanName(value.text())
		}
	case "service_tier":
		u.tier, u.hasTier = tierOf(value), true
	case "id":
		u.id = responseKey(value.text())
	case "status":
		u.unfinished = value.text() == "queued" || value.text() == "in_progress"
	case "output[].type":
		if value.text() == "web_search_call" {
			u.current.searches++
		}
	case "output[].action.type":
		if action := value.text(); action == "open_page" || strings.HasPrefix(action, "find") {
			u.current.searches-- // only a search is charged for
		}
	case "candidates[].groundingMetadata.webSearchQueries[]":
		u.current.searches++
	case "code":
		u.current.code = value.text()
	case "message":
		u.current.message = strings.ToLower(value.text())
	}
}

// visitUsage takes one field of a usage object. A stream's counts are running totals, so the last one stands.
func (u *usage) visitUsage(field []byte, value scalar, final bool) {
	count, isCount := value.count()
	if !isCount {
		switch string(field) {
		case "service_tier", "serviceTier":
			u.tier, u.hasTier = tierOf(value), true
		case "speed":
			u.speed, u.hasTier = tierOf(value), true
		case "inference_geo":
			u.region = regionOf(value)
		}
		return
	}
	if string(field) == "server_tool_use.web_search_requests" {
		u.searches = int64(count)
		return
	}
	field, isStep := bytes.CutPrefix(field, []byte("iterations[]."))
	kind, known := countKinds[string(field)]
	switch {
	case !known:
	case isStep:
		u.current.steps[kind] += int64(count)
	default:
		u.total[kind] = int64(count)
		u.hasInput = u.hasInput || kind == input
		if kind == output || kind == thoughts {
			u.hasOutput = final
		}
	}
}

// counts are the figures of a usage object as the provider gives them.
type counts [numberOfKinds]int64

// The kinds of figure. Anthropic counts the cache beside the input, and the others within it. Gemini counts thoughts
// beside the output, and the others count reasoning within it.
const (
	input = iota
	toolInput
	readWithin
	writtenWithin
	readBeside
	writtenBeside
	writtenForAnHour
	output
	reasoning
	thoughts
	numberOfKinds
)

var countKinds = map[string]int{
	"input_tokens": input, "prompt_tokens": input, "promptTokenCount": input,
	"toolUsePromptTokenCount": toolInput,

	"input_tokens_details.cached_tokens":  readWithin,
	"prompt_tokens_details.cached_tokens": readWithin,
	"cachedContentTokenCount":             readWithin,

	"input_tokens_details.cache_write_tokens":  writtenWithin,
	"prompt_tokens_details.cache_write_tokens": writtenWithin,

	"cache_read_input_tokens":                  readBeside,
	"cache_creation_input_tokens":              writtenBeside,
	"cache_creation.ephemeral_1h_input_tokens": writtenForAnHour,

	"output_tokens": output, "completion_tokens": output, "candidatesTokenCount": output,
	"thoughtsTokenCount": thoughts,

	"output_tokens_details.reasoning_tokens":     reasoning,
	"output_tokens_details.thinking_tokens":      reasoning,
	"completion_tokens_details.reasoning_tokens": reasoning,
}

// tokens sorts the figures into kinds that do not overlap.
func (u *usage) tokens() event.Tokens {
	var n counts
	for kind := range n {
		n[kind] = max(u.total[kind], u.steps[kind])
	}
	// A gateway may give the cache in both ways, and then it is within the input.
	written := max(cmp.Or(n[writtenWithin], n[writtenBeside]), n[writtenForAnHour])
	return event.Tokens{
		Input:     max(0, n[input]-n[readWithin]-n[writtenWithin]) + n[toolInput],
		CacheRead: cmp.Or(n[readWithin], n[readBeside]),

		CacheWrite: written - n[writtenForAnHour], CacheWrite1h: n[writtenForAnHour],
		Output: n[output] + n[thoughts], Reasoning: min(n[reasoning], n[output]) + n[thoughts],
	}
}

// streamed estimates the output from the text that came: a token is some four bytes, and an event has at least one.
func (u *usage) streamed() float64 {
	return max(float64(u.total[output]), u.deltas, float64(int(u.deltaBytes/4)))
}
