//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

const (
	modelPath  = "/v1/messages"
	promptSize = 400_000
	// An answer is short for a model, and comes many times faster, but still one event at a time.
	textEvents = 200
	eventGap   = time.Millisecond
	// modelShare is how many times fewer calls a round has, since each costs much more than a read.
	modelShare = 50
)

// prompt is a long conversation about code, so its text has many escapes.
var prompt = func() string {
	const line = `\tif err := run(\"step\"); err != nil { return err } // and some words about it\n`
	turn := `{"role":"user","content":[{"type":"text","text":"` + strings.Repeat(line, 25) + `"}]},`
	return `{"model":"claude-sonnet-4-5","max_tokens":1024,"stream":true,"messages":[` + strings.Repeat(turn, promptSize/len(turn))
}()

var modelEvents = func() (events []string) {
	add := func(kind, fields string) {
		events = append(events, fmt.Sprintf("event: %s\ndata: {\"type\":%q%s}\n\n", kind, kind, fields))
	}
	add("message_start", `,"message":{"model":"claude-sonnet-4-5","usage":{"input_tokens":100000,"output_tokens":1}}`)
	for range textEvents {
		add("content_block_delta", `,"index":0,"delta":{"type":"text_delta","text":"a few more words"}`)
	}
	add("message_delta", `,"delta":{"stop_reason":"end_turn"},"usage":{"output_tokens":200}`)
	add("message_stop", "")
	return events
}()

var modelAnswer = []byte(strings.Join(modelEvents, ""))

// serveModel is the least of Anthropic that ratelord needs. A failed write shows at the client.
func serveModel(w http.ResponseWriter, r *http.Request) {
	_, _ = io.Copy(io.Discard, r.Body)
	h := w.Header()
	h.Set("Content-Type", "text/event-stream")
	h.Set("Anthropic-Organization-Id", "acme")
	for _, bucket := range []string{"Requests", "Input-Tokens", "Output-Tokens"} {
		h.Set("Anthropic-Ratelimit-"+bucket+"-Limit", fmt.Sprint(int64(quota)))
		h.Set("Anthropic-Ratelimit-"+bucket+"-Remaining", fmt.Sprint(int64(quota)))
		h.Set("Anthropic-Ratelimit-"+bucket+"-Reset", time.Now().UTC().Format(time.RFC3339))
	}
	for _, event := range modelEvents {
		_, _ = io.WriteString(w, event)
		w.(http.Flusher).Flush()
		time.Sleep(eventGap)
	}
}

// newModelCall ends the conversation with a turn that nobody has sent before.
func (b *bench) newModelCall(ctx context.Context) (*http.Request, error) {
	last := fmt.Sprintf(`{"role":"user","content":"Step %d."}]}`, b.serial.Add(1))
	body := io.MultiReader(strings.NewReader(prompt), strings.NewReader(last))
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+modelHost+modelPath, body)
	if err != nil {
		return nil, err
	}
	req.ContentLength = int64(len(prompt) + len(last))
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("X-Api-Key", "sk-ant-api03-bench")
	req.Header.Set("X-Ratelord-Agent", "coder")
	return req, nil
}

func (b *bench) modelSuite() error {
	bare, err := b.startRole("baseline")
	if err != nil {
		return err
	}
	nodes, err := b.startBuilds("--host", modelHost)
	if err != nil {
		return err
	}
	direct := b.newSubject("direct")
	subjects := []*subject{b.newSubject("bare goproxy", bare)}
	for _, n := range nodes {
		subjects = append(subjects, b.newSubject(n.name, n.process))
	}
	subjects[1].most = 1.1
	for _, s := range append(subjects, direct) {
		s.origin = modelHost
		s.requests = max(1, b.requests/modelShare)
	}
	fmt.Fprintf(b.out, "Each call has a prompt of %d kB, and streams %d events.\n\n", promptSize/1000, len(modelEvents))
	if err := b.compareCPU(subjects); err != nil {
		return err
	}
	return b.compareLatency(direct, subjects)
}
