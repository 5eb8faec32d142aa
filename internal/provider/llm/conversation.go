package llm

import (
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
)

// mostEventHeaders bounds what a WebSocket's events can have us keep.
const mostEventHeaders = 64

// lastEvents are the types of those that end a turn.
var lastEvents = []string{"response.completed", "response.incomplete", "response.failed", "response.done", "error"}

// A conversation is the Responses API over a WebSocket. Each turn is read as the same call over HTTP would be.
type conversation struct {
	provider *Provider
	endpoint Endpoint
	upgrade  provider.Request
	// names are the headers of the upgrade's answer that say whose the turns are.
	names http.Header

	// heard is what has come since the last turn ended. Its events stand in for a status and headers.
	heard  usage
	status int
	header http.Header
}

// Converse reads the WebSockets that take the place of a route's POSTs.
func (p *Provider) Converse(upgrade provider.Request, accepted http.Header) provider.Conversation {
	endpoint, ok := p.endpoint(http.MethodPost, upgrade.URL)
	if !ok || !endpoint.Turns {
		return nil
	}
	c := &conversation{provider: p, endpoint: endpoint, upgrade: upgrade, names: http.Header{}}
	for _, name := range [...]string{p.api.OrganisationHeader, p.api.WorkspaceHeader} {
		c.names.Set(name, accepted.Get(name))
	}
	c.Forget()
	return c
}

func (c *conversation) Forget() {
	c.heard = usage{stream: true}
	c.status = http.StatusOK
	c.header = c.names.Clone()
}

func (c *conversation) Describe(message io.Reader) (provider.Call, bool) {
	r := c.upgrade
	r.Stream = message
	prompt := readRequest(c.endpoint, r)
	if !prompt.turn {
		return provider.Call{}, false
	}
	return c.provider.describe(r, prompt), true
}

func (c *conversation) Hear(message io.Reader) (ended bool) {
	w := walker{in: bounded(message, nil), visit: c.visit}
	_ = w.walk() // what was read before a fault still holds
	ended = slices.Contains(lastEvents, c.heard.current.kind)
	c.heard.endDocument()
	return ended
}

func (c *conversation) visit(path []byte, value scalar) {
	c.heard.visit(path, value)
	if string(path) == "status" || string(path) == "status_code" {
		const lastStatus = 599
		if status, _ := value.count(); status >= http.StatusBadRequest && status <= lastStatus {
			c.status = int(status)
		}
	}
	if name := c.provider.api.EventHeader(string(path)); name != "" && len(c.header) < mostEventHeaders {
		c.header.Set(name, string(value.head))
	}
}

func (c *conversation) Read(described *provider.Call, elapsed time.Duration) provider.Reading {
	m := &meter{provider: c.provider, call: described.Detail.(*call), status: c.status, header: c.header,
		usage: c.heard}
	c.Forget()
	r := c.provider.read(m, provider.Answer{Status: m.status, Header: m.header, Elapsed: elapsed})
	r.Usage.Resend = false // the client has had the refusal
	return r
}

// Error wraps an HTTP error as the provider does, which Codex then treats as that error.
func (c *conversation) Error(status int, header http.Header, body []byte) []byte {
	var inner struct{ Error json.RawMessage }
	_ = json.Unmarshal(body, &inner) // it is our own
	event := map[string]any{"type": "error", "status": status, "error": inner.Error}
	headers := map[string]string{}
	for _, name := range [...]string{"Retry-After", "X-Should-Retry"} {
		if value := header.Get(name); value != "" {
			headers[strings.ToLower(name)] = value
		}
	}
	event["headers"] = headers
	message, _ := json.Marshal(event) // built from what marshals
	return message
}
