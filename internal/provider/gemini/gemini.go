// Package gemini holds what ratelord knows about Google's Gemini API, which shows no quota until it refuses.
// It does no I/O.
package gemini

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/llm"
	"github.com/ratelord/ratelord/internal/provider/pools"
)

// Host is where Google serves the API.
const Host = "generativelanguage.googleapis.com"

// signInHost serves Gemini CLI to those who sign in with a Google account.
const signInHost = "cloudcode-pa.googleapis.com"

const keyHeader = "X-Goog-Api-Key"

// New returns the provider for a host that follows Gemini's rules.
func New(host string) *llm.Provider { return llm.New(&api, host) }

func init() {
	provider.Register(&provider.Service{
		Name: api.Name, Host: Host, OtherHosts: []string{signInHost}, Pools: pools.Models{},
		New:        func(host string) provider.Provider { return New(host) },
		KeyHeaders: []string{keyHeader, "Authorization"}, Issuers: map[string]string{"AIza": Host},
		Claims: func(key provider.Key, _ http.Header) bool { return key.Header == keyHeader },
	})
}

var api = llm.API{Name: "gemini", Host: Host, Credential: credential, Endpoint: endpoint, Fault: fault,
	ErrorBody: errorBody}

func credential(h http.Header) provider.Credential {
	return provider.Credential{Kind: "key", Secret: cmp.Or(strings.TrimSpace(h.Get(keyHeader)), llm.Bearer(h))}
}

// method matches such as /v1beta/models/MODEL:generateContent. After a sign-in, the body names the model.
var method = regexp.MustCompile(
	`(?:/(?:models|tunedModels)/([^/:]+))?:((?:streamG|g)enerateContent|embedContent|batchEmbedContents)$`)

func endpoint(path string) (llm.Endpoint, bool) {
	if found := method.FindStringSubmatch(path); found != nil {
		model, name := found[1], found[2]
		return llm.Endpoint{Route: "/v1beta/" + name, Model: model, NoOutput: !strings.Contains(name, "enerate")}, true
	}
	for _, route := range [...]string{"/chat/completions", "/embeddings"} {
		if strings.HasSuffix(path, route) {
			return llm.Endpoint{Route: "/v1beta/openai" + route, NoOutput: route == "/embeddings"}, true
		}
	}
	return llm.Endpoint{}, false
}

// noQuota is how the free tier refuses a model that it does not include, though it names a time to retry.
var noQuota = regexp.MustCompile(`limit: 0(?:$|[^.\d]|\.\D|\.$)`)

func fault(e *llm.Error) llm.Fault {
	limited := e.Status == http.StatusTooManyRequests || e.Type == "RESOURCE_EXHAUSTED"
	switch {
	case e.Mentions("spending cap", "spend cap", "credits are depleted"), strings.HasSuffix(e.Code, "CREDITS_BALANCE"),
		e.Code == "BILLING_DISABLED", limited && noQuota.MatchString(e.Message):
		return llm.Billing
	case e.Status == http.StatusServiceUnavailable, e.Type == "UNAVAILABLE":
		return llm.Overloaded
	case limited:
		return llm.RateLimited
	}
	return llm.Other
}

// errorBody gives the wait as a RetryInfo, since Google's clients do not read Retry-After.
func errorBody(status int, message string, wait time.Duration) []byte {
	e := map[string]any{"code": status, "message": message, "status": statusName(status)}
	if wait > 0 {
		e["details"] = []map[string]string{{
			"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": fmt.Sprintf("%.0fs", wait.Seconds()),
		}}
	}
	body, _ := json.Marshal(map[string]any{"error": e}) // strings and numbers always marshal
	return body
}

func statusName(status int) string {
	switch {
	case status == http.StatusTooManyRequests:
		return "RESOURCE_EXHAUSTED"
	case status == http.StatusUnauthorized || status == http.StatusProxyAuthRequired:
		return "UNAUTHENTICATED"
	case status == http.StatusForbidden:
		return "PERMISSION_DENIED"
	case status >= http.StatusInternalServerError:
		return "UNAVAILABLE"
	}
	return "FAILED_PRECONDITION"
}
