package llm

import (
	"bytes"
	"cmp"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ratelord/ratelord/internal/provider"
)

// A Prompt is what is kept of a request's body: its measures, and none of its text.
type Prompt struct {
	Endpoint Endpoint
	Model    string
	// Tier and Region are as in event.ModelUse.
	Tier, Region string
	// MaxTokens bounds the output of all choices together; 0 if the request sets no bound.
	MaxTokens float64
	// Bytes is the length of the keys and values, less the images, sounds and files, which Attachments counts.
	Bytes, Attachments float64

	// passages are the prompt's long texts, by which the provider's cache is foreseen.
	passages []passage
	// cacheFor is how long the request asks to be cached; 0 if it does not ask.
	cacheFor time.Duration
	// follows stands for the response that this prompt goes on from, and carried is the tokens that it brings.
	follows uint64
	carried float64
	// person stands for the account that the request says it is made for.
	person uint64
	// turn says that it is a WebSocket's message that asks for a response.
	turn bool
}

// unknownModel stands in where a request names no model, or something that is no model's name.
const unknownModel = "unknown"

// The guesses that stand until answers have shown better.
const (
	bytesPerToken       = 3
	tokensPerAttachment = 1600
)

// roughTokens is the size of what the request itself holds.
func (p *Prompt) roughTokens() float64 {
	return max(1, p.Bytes/bytesPerToken+p.Attachments*tokensPerAttachment)
}

// readPrompt measures a body. One that stops being JSON is measured up to there.
func readPrompt(endpoint Endpoint, body io.Reader, h http.Header) Prompt {
	r := promptReader{Prompt: Prompt{Endpoint: endpoint}, choices: 1}
	in, done := decode(body, h)
	defer done()
	w := walker{in: in, visit: r.visit}
	_ = w.walk() // the provider judges the body
	r.Model = cmp.Or(cleanName(cmp.Or(endpoint.Model, r.Model)), unknownModel)
	r.MaxTokens = min(r.MaxTokens*max(1, r.choices), mostTokens)
	return r.Prompt
}

type promptReader struct {
	Prompt
	choices float64
}

// accountID finds the account in the user_id that Claude Code sends, in both of the forms that it has had.
var accountID = regexp.MustCompile(`account(?:_uuid\W+|_)([0-9a-f-]{36})`)

func (r *promptReader) visit(path []byte, value scalar) {
	key := path[bytes.LastIndexByte(path, '.')+1:]
	if isAttachment(key, value) {
		r.Attachments++
		r.addPassage(value)
		return
	}
	r.Bytes += float64(len(key) + value.size)
	if value.size >= shortestPassage {
		r.addPassage(value)
	}
	switch {
	case bytes.HasSuffix(path, []byte("cache_control.ttl")) && value.text() == "1h":
		r.cacheFor = time.Hour
	case bytes.HasSuffix(path, []byte("cache_control.type")):
		r.cacheFor = max(r.cacheFor, cacheLifetime)
	}
	// Google's Code Assist wraps a request.
	switch string(bytes.TrimPrefix(path, []byte("request."))) {
	case "model":
		r.Model = value.text()
	case "max_tokens", "max_completion_tokens", "max_output_tokens", "max_tokens_to_sample",
		"generationConfig.maxOutputTokens", "generation_config.max_output_tokens":
		n, _ := value.count()
		r.MaxTokens = max(r.MaxTokens, n)
	case "n", "generationConfig.candidateCount", "generation_config.candidate_count":
		r.choices, _ = value.count()
	case "service_tier", "serviceTier", "speed":
		r.Tier = cmp.Or(tierOf(value), r.Tier)
	case "inference_geo":
		r.Region = regionOf(value)
	case "previous_response_id":
		r.follows = responseKey(value.text())
	case "metadata.user_id":
		if found := accountID.FindSubmatch(value.head); found != nil {
			r.person = xxhash.Sum64(found[1])
		}
	case "type":
		r.turn = value.text() == "response.create"
	}
}

// tierOf returns "" for the standard tier, under any of its names.
func tierOf(value scalar) string {
	tier := strings.ToLower(value.text())
	if slices.Contains([]string{"fast", "flex", "priority", "batch", "scale"}, tier) {
		return tier
	}
	return ""
}

// regionOf returns "" for a call that may run anywhere.
func regionOf(value scalar) string {
	const countryCode = 2
	if value.size != countryCode {
		return ""
	}
	return cleanName(strings.ToLower(value.text()))
}

// isAttachment recognises encoded data, whose length says little of its cost.
func isAttachment(key []byte, value scalar) bool {
	if value.size < longestHead || bytes.IndexByte(value.head, ' ') >= 0 {
		return false
	}
	return string(key) == "data" || string(key) == "file_data" || bytes.HasPrefix(value.head, []byte("data:"))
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
