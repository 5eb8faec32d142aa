package standin

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// A Quota is a resource's allowance. Window counts in whole seconds; it is GitHub's, or else an hour, if 0.
type Quota struct {
	Limit  int
	Window time.Duration
}

var (
	userQuotas = map[string]Quota{
		"core": {5000, time.Hour}, "graphql": {5000, time.Hour}, "search": {30, time.Minute},
		"code_search": {10, time.Minute}, "semantic_search": {10, time.Minute},
		"dependency_sbom": {100, time.Minute}, "audit_log": {1750, time.Hour},
	}
	anonymousLimits = map[string]int{"core": 60, "graphql": 0, "search": 10}
)

func resourceOf(path, searchType string) string {
	switch {
	case path == "/graphql":
		return "graphql"
	case path == "/search/code":
		return "code_search"
	case path == "/search/issues" && (searchType == "semantic" || searchType == "hybrid"):
		return "semantic_search"
	case strings.HasPrefix(path, "/search/"):
		return "search"
	case strings.HasSuffix(path, "/dependency-graph/sbom"):
		return "dependency_sbom"
	case strings.HasSuffix(path, "/audit-log"):
		return "audit_log"
	}
	return "core"
}

type counterKey struct {
	owner, resource string
	writes          bool
}

type counter struct {
	limit, used int
	reset       int64
}

func (c *counter) remaining() int { return max(0, c.limit-c.used) }

// counter returns a pool's current window. The first charge opens it; until then its reset slides. It lasts
// through the second of its reset, as GitHub's has been seen to.
func (s *Server) counter(key counterKey) *counter {
	quota, set := s.options.Quotas[key.resource]
	if !set {
		quota = userQuotas[key.resource]
	}
	if limit, lower := anonymousLimits[key.resource]; lower && key.owner == Anonymous {
		quota = Quota{Limit: limit}
	}
	window := cmp.Or(quota.Window, userQuotas[key.resource].Window, time.Hour)
	now := s.now().Unix()
	c := s.counters[key]
	if c == nil || c.used == 0 || now > c.reset {
		c = &counter{reset: now + int64(window.Seconds())}
		s.counters[key] = c
	}
	c.limit = quota.Limit
	return c
}

// Spend uses up to n units as a caller that bypasses the proxy would, and reports whether that many were left.
func (s *Server) Spend(owner, resource string, n int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.counter(counterKey{owner: owner, resource: resource})
	spent := min(n, c.remaining())
	c.used += spent
	return spent == n
}

// Remaining is what a pool has left in its current window.
func (s *Server) Remaining(owner, resource string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counter(counterKey{owner: owner, resource: resource}).remaining()
}

func (c *counter) describe(h http.Header, resource string) {
	h.Set("X-RateLimit-Limit", strconv.Itoa(c.limit))
	h.Set("X-RateLimit-Remaining", strconv.Itoa(c.remaining()))
	h.Set("X-RateLimit-Used", strconv.Itoa(c.used))
	h.Set("X-RateLimit-Reset", strconv.FormatInt(c.reset, 10))
	h.Set("X-RateLimit-Resource", resource)
}

func (s *Server) answerRateLimit(x *exchange) {
	if s.options.NoLimits {
		x.fail(http.StatusNotFound, "Rate limiting is not enabled.")
		return
	}
	names := maps.Clone(userQuotas)
	maps.Copy(names, s.options.Quotas)
	resources := object{}
	for name := range names {
		c := *s.counter(counterKey{owner: x.Owner, resource: name})
		if s.options.LyingRateLimit {
			c.used = 0
		}
		resources[name] = object{"limit": c.limit, "used": c.used, "remaining": c.remaining(), "reset": c.reset}
	}
	x.reply(http.StatusOK, object{"resources": resources, "rate": resources["core"]})
}

func (x *exchange) refuseQuota() {
	x.Refused = true
	who := fmt.Sprint("user ID ", UserID(x.Owner))
	if id, found := strings.CutPrefix(x.Owner, installationOwner); found {
		who = "installation ID " + id
	} else if x.Owner == Anonymous {
		who = "127.0.0.1"
	}
	if x.Resource == "graphql" && x.Owner != Anonymous {
		x.reply(http.StatusOK, object{"errors": []object{{
			"type": "RATE_LIMIT", "code": "graphql_rate_limit",
			"message": "API rate limit already exceeded for " + who + ".",
		}}})
		return
	}
	x.reply(http.StatusForbidden, object{
		"message": "API rate limit exceeded for " + who + ".", "documentation_url": docs + "#rate-limiting",
		"status": "403",
	})
}
