// Package github holds all that ratelord knows about GitHub: which pool a request draws on and what it costs,
// how limits and refusals are reported, and how clients expect to be refused. It does no I/O.
package github

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// A Call is what a request means to GitHub's limits.
type Call struct {
	provider.Call
	Resource string
	Cost     float64
	// Shape is non-zero where Cost is an estimate, and equal for calls that should cost the same.
	Shape uint64
	// Ceiling is the most that an estimated Cost may turn out to be.
	Ceiling float64
	// Variant is equal for the calls of one route that should draw on the same resource.
	Variant uint64
	// ScopeID is set where the path names its scope by number, as in repositories/42.
	ScopeID string
	// Installation is set on the call that mints a token for that installation.
	Installation string

	GraphQL   bool
	Anonymous bool

	draws [1]event.Draw // spares an allocation
}

// detail returns what Describe found out.
func detail(described *provider.Call) *Call { return described.Detail.(*Call) }

func isGraphQL(host string, u *url.URL) bool {
	var buffer [usualSegments]string
	service, _ := locate(buffer[:0], host, u)
	return service == graphQLService
}

// Classify predicts what a request draws on. It reads body only for GraphQL, and fails only for a query that
// is nested or expands past the stated limits.
func Classify(host, method string, u *url.URL, body []byte) (Call, error) {
	var buffer [usualSegments]string
	service, path := locate(buffer[:0], host, u)
	read := method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions
	c := Call{Call: provider.Call{Write: !read}, Cost: 1}

	switch service {
	case graphQLService:
		c.Resource = graphQL
		c.Route = "/graphql"
		c.Family = graphQL
		c.GraphQL = true
		if read { // GET returns the schema
			return c, nil
		}
		err := readGraphQL(&c, body)
		return c, err
	case restService:
		readREST(&c, method, path, u.RawQuery)
		if read && isLaterPage(u) {
			c.PageSize = pageSize(u)
		}
	case uploadService:
		c.Resource = uploads
		c.Route = template(path)
		c.Family = uploads
		c.Scope = scopeOf(path)
		c.Silence = longSilence
	case webService:
		readWeb(&c, path)
	}
	return c, nil
}

// longSilence is allowed to what is not the API, which alone ends a request after 10 s.
const longSilence = 10 * time.Minute

// readWeb describes what an Enterprise Server serves beside its API, under the same name.
func readWeb(c *Call, path []string) {
	c.Resource = web
	c.Route = "/{path}"
	c.Family = web
	c.Silence = longSilence
	c.Personal = true // another identity's token would not be taken in the same form
	switch {
	case startsWith(path, "_services") || startsWith(path, "_sockets") ||
		slices.Contains(path[:min(len(path), 2)], "_apis"):
		c.Free, c.Cost = true, 0 // the long polls of runners and pages, each of which is the caller's own
	case len(path) > 2:
		c.Scope = repoScope(path[0], path[1])
		c.Write = c.Write && path[len(path)-1] != "git-upload-pack" // a fetch
	}
}

func repoScope(owner, name string) string {
	return "repo:" + scopeName(owner) + "/" + strings.TrimSuffix(scopeName(name), ".git")
}

func orgScope(name string) string { return "org:" + scopeName(name) }

// longestName is GitHub's limit for a repository's name; other names are shorter.
const longestName = 100

// scopeName makes a caller's text fit for the ledger and for matching against policies.
func scopeName(name string) string {
	name = provider.Redact(strings.TrimSpace(name))
	return strings.ToLower(text.Printable(name[:min(len(name), longestName)]))
}
