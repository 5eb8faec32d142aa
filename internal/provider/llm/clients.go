package llm

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
)

// A client is how one kind of program waits, and how it takes a refusal.
type client struct {
	// userAgent begins its User-Agent, in lower case.
	userAgent string
	// hold is the longest that it is kept waiting. It leaves the model time to begin its answer.
	hold time.Duration
	// longestRetry is the longest Retry-After that it obeys. It is told to come back if its turn is within soon.
	longestRetry, soon time.Duration
	// final is the status of a refusal that it shows to its user and does not retry.
	final int
}

// anySDK is the official SDKs. Its hold leaves a minute of the 300 s after which Node's fetch gives up.
var anySDK = client{
	hold: 4 * time.Minute, longestRetry: 2 * time.Minute, soon: 2 * time.Minute, final: http.StatusTooManyRequests,
}

var agents = []client{
	// Claude Code hangs up at 180 s, whatever time-out it states, and retries ten times.
	{"claude-cli/", 150 * time.Second, time.Minute, 10 * time.Minute, http.StatusTooManyRequests},
	// Codex drops the text of a 429, and opencode and Gemini CLI retry one whatever its headers say.
	{"codex", anySDK.hold, anySDK.longestRetry, anySDK.soon, http.StatusBadRequest},
	{"opencode/", anySDK.hold, anySDK.longestRetry, anySDK.soon, http.StatusBadRequest},
	// Gemini CLI waits a minute for an answer's headers.
	{"geminicli", 40 * time.Second, 5 * time.Minute, 5 * time.Minute, http.StatusBadRequest},
}

func clientOf(h http.Header) client {
	userAgent := strings.ToLower(h.Get("User-Agent"))
	for _, c := range agents {
		if strings.HasPrefix(userAgent, c.userAgent) {
			return c
		}
	}
	return anySDK
}

// Patience holds a call for no more than half of the time-out that its SDK states, which leaves the model the rest.
func (p *Provider) Patience(h http.Header, _ *provider.Call) provider.Patience {
	wait := clientOf(h).hold
	if stated := statedTimeout(h); stated > 0 {
		wait = min(wait, stated/2)
	}
	return provider.Patience{Wait: wait}
}

// statedTimeout is the shortest that the headers give, or 0.
func statedTimeout(h http.Header) (timeout time.Duration) {
	for _, name := range [...]string{"X-Stainless-Timeout", "X-Stainless-Read-Timeout", "X-Server-Timeout"} {
		if n, _ := Number(h, name); n > 0 && (timeout == 0 || seconds(n) < timeout) {
			timeout = seconds(n)
		}
	}
	return timeout
}

// sessionOf returns what a coding agent calls the session of a request, and the subagent that makes it, if one does.
func sessionOf(h http.Header) (session, subagent string) {
	session = cmp.Or(h.Get("X-Claude-Code-Session-Id"), h.Get("X-Opencode-Session-Id"), h.Get("Session-Id"))
	subagent = h.Get("X-Openai-Subagent")
	if id := h.Get("X-Claude-Code-Agent-Id"); id != "" {
		subagent = cmp.Or(h.Get("X-Claude-Code-Agent-Type"), id)
	}
	return session, subagent
}
