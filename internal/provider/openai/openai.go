// Package openai holds what ratelord knows about OpenAI's API. It does no I/O.
package openai

import (
	"cmp"
	"encoding/json"
	"math"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/llm"
	"github.com/ratelord/ratelord/internal/provider/pools"
)

// Host is where OpenAI serves its API.
const Host = "api.openai.com"

// subscriptionHost serves Codex to those who have a ChatGPT plan.
const subscriptionHost = "chatgpt.com"

// New returns the provider for a host that follows OpenAI's rules.
func New(host string) *llm.Provider { return llm.New(&api, host) }

func init() {
	provider.Register(&provider.Service{
		Name: api.Name, Host: Host, Pools: pools.Models{},
		New:        func(host string) provider.Provider { return New(host) },
		OtherHosts: []string{subscriptionHost},
		KeyHeaders: []string{"Authorization", "Api-Key"}, CommonPrefixes: []string{"sk-"}, Claims: claims,
		Issuers: map[string]string{
			"sk-proj-": Host, "sk-svcacct-": Host, "sk-admin-": Host, "gsk_": "api.groq.com", "sk-or-": "openrouter.ai",
		},
	})
}

var api = llm.API{
	Name: "openai", Host: Host, Usual: []llm.Pool{{Unit: pools.Tokens}},
	OrganisationHeader: "Openai-Organization", WorkspaceHeader: "Openai-Project",
	Credential: credential, Endpoint: endpoint, Family: family, UpFront: upFront, Stored: stored,
	Buckets: buckets, Plan: plan, EventHeader: eventHeader, Fault: fault, ErrorBody: errorBody,
}

// credential also reads Api-Key, which is Azure's.
func credential(h http.Header) provider.Credential {
	c := provider.Credential{Kind: "key", Secret: cmp.Or(llm.Bearer(h), strings.TrimSpace(h.Get("Api-Key")))}
	if organisation, project := h.Get("Openai-Organization"), h.Get("Openai-Project"); organisation+project != "" {
		c.Account = organisation + "/" + project
	}
	if account := h.Get("Chatgpt-Account-Id"); account != "" {
		c.Kind, c.Account = llm.Subscription, account
	}
	return c
}

func claims(key provider.Key, h http.Header) bool {
	return key.Header == "Authorization" && strings.HasPrefix(key.Secret, "sk-") && h.Get("Anthropic-Version") == ""
}

var deployment = regexp.MustCompile(`/deployments/([^/]+)/`)

// endpoint goes by the end of the path, since other hosts put the API under prefixes of their own.
func endpoint(path string) (llm.Endpoint, bool) {
	for _, route := range [...]string{"/chat/completions", "/completions", "/responses", "/responses/compact",
		"/embeddings"} {
		if !strings.HasSuffix(path, route) {
			continue
		}
		e := llm.Endpoint{Route: "/v1" + route, NoOutput: route == "/embeddings", Turns: route == "/responses"}
		e.ChargesBound = strings.HasSuffix(route, "/completions")
		if found := deployment.FindStringSubmatch(path); found != nil {
			e.Model = found[1]
		}
		return e, true
	}
	return llm.Endpoint{}, false
}

var storedResponse = regexp.MustCompile(`/responses/([^/]+)(?:/cancel)?$`)

func stored(path string) string {
	if found := storedResponse.FindStringSubmatch(path); found != nil {
		return found[1]
	}
	return ""
}

var snapshot = regexp.MustCompile(`-\d{4}-\d\d-\d\d$`)

// family joins an alias with its dated snapshots.
func family(model string) string { return snapshot.ReplaceAllString(model, "") }

const (
	charactersPerToken = 4
	tokensPerImage     = 765
)

// upFront is an estimate from characters, which OpenAI charges as it admits a call.
func upFront(p *llm.Prompt) float64 {
	return math.Ceil(p.Bytes/charactersPerToken) + p.Attachments*tokensPerImage
}

func fault(e *llm.Error) llm.Fault {
	switch {
	case e.Status == http.StatusPaymentRequired, e.Type == "insufficient_quota", e.Code == "insufficient_quota",
		e.Type == "usage_not_included", strings.HasPrefix(e.Code, "billing_"), e.Code == "credit_balance_exhausted",
		strings.HasSuffix(e.Code, "_spend_limit_exceeded"), strings.HasSuffix(e.Code, "_usage_limit_exceeded"):
		return llm.Billing
	case e.Type == "usage_limit_reached":
		return llm.PlanUsedUp
	case e.Status == http.StatusServiceUnavailable, strings.Contains(e.Code, "overloaded"):
		return llm.Overloaded
	case e.Status != http.StatusTooManyRequests && e.Code != "rate_limit_exceeded" && e.Code != "slow_down":
		return llm.Other
	case strings.HasPrefix(e.Message, "request too large"):
		return llm.TooLarge
	}
	return llm.RateLimited
}

func errorBody(status int, message string, _ time.Duration) []byte {
	e := map[string]any{"message": message, "type": llm.ErrorType(status), "param": nil, "code": nil}
	if status == http.StatusTooManyRequests {
		e["code"] = "rate_limit_exceeded"
	}
	body, _ := json.Marshal(map[string]any{"error": e}) // strings always marshal
	return body
}
