// Package openai holds what ratelord knows about OpenAI's API. It does no I/O.
package openai

import (
	"cmp"
	"encoding/json"
	"math"
	"net/http"
	"regexp"
	"strings"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/llm"
	"github.com/ratelord/ratelord/internal/provider/pools"
)

// Host is where OpenAI serves its API.
const Host = "api.openai.com"

// New returns the provider for a host that follows OpenAI's rules.
func New(host string) *llm.Provider { return llm.New(&api, host) }

func init() {
	provider.Register(&provider.Service{
		Name: api.Name, Host: Host, Pools: pools.Models{}, New: func(host string) provider.Provider { return New(host) },
		KeyHeaders: []string{"Authorization", "Api-Key"}, CommonPrefixes: []string{"sk-"}, Claims: claims,
		Issuers: map[string]string{
			"sk-proj-": Host, "sk-svcacct-": Host, "sk-admin-": Host, "gsk_": "api.groq.com", "sk-or-": "openrouter.ai",
		},
	})
}

var api = llm.API{
	Name: "openai", Host: Host, OrganisationHeader: "Openai-Organization", Usual: []llm.Pool{{Unit: pools.Tokens}},
	Credential: credential, Endpoint: endpoint, Family: family, UpFront: upFront,
	FreeCacheReads: func(string) bool { return false },
	Buckets:        buckets, Fault: fault, ErrorBody: errorBody,
}

// credential also reads Api-Key, which is Azure's.
func credential(h http.Header) provider.Credential {
	c := provider.Credential{Kind: "key", Secret: cmp.Or(llm.Bearer(h), strings.TrimSpace(h.Get("Api-Key")))}
	if organisation, project := h.Get("Openai-Organization"), h.Get("Openai-Project"); organisation+project != "" {
		c.Account = organisation + "/" + project
	}
	return c
}

func claims(key provider.Key, h http.Header) bool {
	return key.Header == "Authorization" && strings.HasPrefix(key.Secret, "sk-") && h.Get("Anthropic-Version") == ""
}

var deployment = regexp.MustCompile(`/deployments/([^/]+)/`)

// endpoint goes by the end of the path, since other hosts put the API under prefixes of their own.
func endpoint(path string) (llm.Endpoint, bool) {
	for _, route := range [...]string{"/chat/completions", "/completions", "/responses", "/responses/compact", "/embeddings"} {
		if !strings.HasSuffix(path, route) {
			continue
		}
		e := llm.Endpoint{Route: "/v1" + route, NoOutput: route == "/embeddings"}
		if found := deployment.FindStringSubmatch(path); found != nil {
			e.Model = found[1]
		}
		return e, true
	}
	return llm.Endpoint{}, false
}

var snapshot = regexp.MustCompile(`-\d{4}-\d\d-\d\d$`)

// family joins an alias with its dated snapshots.
func family(model string) string { return snapshot.ReplaceAllString(model, "") }

const (
	charactersPerToken = 4
	tokensPerImage     = 765
)

// upFront is the larger of max_tokens and an estimate from characters. The Responses API leaves its bound out.
func upFront(p *llm.Prompt) float64 {
	charge := math.Ceil(p.Bytes/charactersPerToken) + p.Attachments*tokensPerImage
	if strings.HasSuffix(p.Endpoint.Route, "/completions") {
		return max(charge, p.MaxTokens)
	}
	return charge
}

func fault(status int, _ http.Header, e llm.Error) llm.Fault {
	switch {
	case status == http.StatusPaymentRequired, e.Type == "insufficient_quota", e.Code == "insufficient_quota", strings.HasPrefix(e.Code, "billing_"):
		return llm.Billing
	case status == http.StatusServiceUnavailable, strings.Contains(e.Code, "overloaded"), e.Code == "slow_down", e.Code == "resource_unavailable":
		return llm.Overloaded
	case status != http.StatusTooManyRequests && e.Code != "rate_limit_exceeded":
		return llm.Other
	case strings.HasPrefix(e.Message, "request too large"):
		return llm.TooLarge
	}
	return llm.RateLimited
}

func errorBody(kind, message string) []byte {
	e := map[string]any{"message": message, "type": kind, "param": nil, "code": nil}
	if kind == "rate_limit_error" {
		e["code"] = "rate_limit_exceeded"
	}
	body, _ := json.Marshal(map[string]any{"error": e}) // strings always marshal
	return body
}
