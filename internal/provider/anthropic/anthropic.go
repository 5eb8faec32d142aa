// Package anthropic holds what ratelord knows about Anthropic's API. It does no I/O.
package anthropic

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
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Host is where Anthropic serves its API.
const Host = "api.anthropic.com"

// New returns the provider for a host that follows Anthropic's rules.
func New(host string) *llm.Provider { return llm.New(&api, host) }

func init() {
	provider.Register(&provider.Service{
		Name: api.Name, Host: Host, Pools: pools.Models{},
		New:        func(host string) provider.Provider { return New(host) },
		KeyHeaders: []string{"X-Api-Key", "Authorization"}, Issuers: map[string]string{"sk-ant-": Host}, Claims: claims,
	})
}

var api = llm.API{
	Name: "anthropic", Host: Host,
	OrganisationHeader: "Anthropic-Organization-Id", WorkspaceHeader: workspaceHeader,
	Credential: credential, Endpoint: endpoint, Family: family, FreeCacheReads: freeCacheReads,
	Buckets: buckets, Plan: plan, Fault: fault, ErrorBody: errorBody,
}

func credential(h http.Header) provider.Credential {
	c := provider.Credential{Kind: "key", Secret: cmp.Or(strings.TrimSpace(h.Get("X-Api-Key")), llm.Bearer(h))}
	if strings.HasPrefix(c.Secret, "sk-ant-oat") {
		c.Kind = llm.Subscription
	}
	return c
}

func claims(key provider.Key, h http.Header) bool {
	return h.Get("Anthropic-Version") != "" || key.Header == "X-Api-Key" && strings.HasPrefix(key.Secret, "sk-")
}

// endpoint leaves out batches and the counting of tokens, which have limits of their own.
func endpoint(path string) (llm.Endpoint, bool) {
	for _, route := range [...]string{"/v1/messages", "/v1/chat/completions"} {
		if strings.HasSuffix(path, route) {
			return llm.Endpoint{Route: route}, true
		}
	}
	return llm.Endpoint{}, false
}

var (
	sharedClass = regexp.MustCompile(`^claude-(opus|sonnet)-4\b`)
	version     = regexp.MustCompile(`-(\d{8}|latest)$`)
)

// family joins an alias with its dated name, and the versions of Opus 4 and of Sonnet 4, which have one limit each.
func family(model string) string {
	return cmp.Or(sharedClass.FindString(model), version.ReplaceAllString(model, ""))
}

// freeCacheReads holds from Claude 3.7 on.
func freeCacheReads(model string) bool {
	return !strings.HasPrefix(model, "claude-3-") || strings.HasPrefix(model, "claude-3-7-")
}

const (
	headerPrefix    = "Anthropic-Ratelimit-"
	workspaceHeader = "Anthropic-Workspace-Id"
	// tokenRounding follows from tokens being given to the nearest thousand.
	tokenRounding = 500
)

func buckets(h http.Header, date time.Time) (found []llm.Bucket) {
	read := func(name string, pool llm.Pool, rounding float64) event.Limits {
		limit, _ := llm.Number(h, headerPrefix+name+"-Limit")
		remaining, ok := llm.Number(h, headerPrefix+name+"-Remaining")
		if !ok || limit == 0 {
			return event.Limits{}
		}
		reset, _ := time.Parse(time.RFC3339, h.Get(headerPrefix+name+"-Reset"))
		l := event.Limits{Limit: limit, Remaining: min(remaining, limit), Period: time.Minute, Rounding: rounding}
		l.Reset = cmp.Or(reset, date.Add(time.Duration((1-l.Remaining/limit)*float64(l.Period))))
		found = append(found, llm.Bucket{Pool: pool, Limits: l})
		return l
	}
	read("Requests", llm.Pool{Unit: pools.Requests}, 0)
	input := read("Input-Tokens", llm.Pool{Unit: pools.InputTokens}, tokenRounding)
	output := read("Output-Tokens", llm.Pool{Unit: pools.OutputTokens}, tokenRounding)

	// These headers mostly add up or repeat the two above. Otherwise they show a bucket of its own.
	limit, _ := llm.Number(h, headerPrefix+"Tokens-Limit")
	remaining, _ := llm.Number(h, headerPrefix+"Tokens-Remaining")
	repeats := func(l event.Limits) bool { return l.Limit == limit && l.Remaining == remaining }
	if limit != input.Limit+output.Limit && !repeats(input) && !repeats(output) {
		read("Tokens", llm.Pool{Unit: pools.Tokens, Scope: h.Get(workspaceHeader)}, tokenRounding)
	}
	return found
}

// plan reads a subscription's headers, which give fractions of five hours and of a week.
func plan(h http.Header, _ time.Time) *llm.Plan {
	const unified = headerPrefix + "Unified-"
	if h.Get(unified+"Status") == "" {
		return nil
	}
	p := &llm.Plan{Reset: llm.Epoch(h, unified+"Reset")}
	for _, span := range [...]struct {
		name   string
		length time.Duration
	}{{"5h", 5 * time.Hour}, {"7d", 7 * 24 * time.Hour}} {
		used, shown := llm.Number(h, unified+span.name+"-Utilization")
		if h.Get(unified+span.name+"-Status") == rejected {
			used, shown = max(used, 1), true
		}
		if reset := llm.Epoch(h, unified+span.name+"-Reset"); shown && !reset.IsZero() {
			const decimals = 1e6 // 0.07 is not 7 percent in floating point
			percent := math.Round(used*llm.Whole*decimals) / decimals
			p.Windows = append(p.Windows, llm.Window{Length: span.length, Used: percent, Reset: reset})
		}
	}
	extraAllowed := strings.HasPrefix(h.Get(unified+"Overage-Status"), "allowed")
	p.Metered = extraAllowed &&
		(h.Get(unified+"Status") == rejected || h.Get(unified+"Representative-Claim") == "overage")
	return p
}

const (
	statusOverloaded = 529
	rejected         = "rejected"
)

func fault(e *llm.Error) llm.Fault {
	limited := e.Status == http.StatusTooManyRequests || e.Type == "rate_limit_error"
	switch {
	case e.Status == http.StatusPaymentRequired, e.Type == "billing_error", e.Code == "enforced_spend_limit_reached",
		e.Status == http.StatusBadRequest && e.Mentions("credit balance", "api usage limits"),
		limited && e.Mentions("extra usage is required", "usage credits are required"):
		return llm.Billing
	case e.Status == statusOverloaded, e.Type == "overloaded_error":
		return llm.Overloaded
	case limited && e.Header.Get(headerPrefix+"Unified-Status") == rejected:
		return llm.PlanUsedUp
	case limited:
		return llm.RateLimited
	}
	return llm.Other
}

func errorBody(status int, message string, _ time.Duration) []byte {
	e := map[string]string{"type": llm.ErrorType(status), "message": message}
	body, _ := json.Marshal(map[string]any{"type": "error", "error": e}) // strings always marshal
	return body
}
