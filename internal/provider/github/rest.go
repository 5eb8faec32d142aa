package github

import (
	"hash/maphash"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

func readREST(c *Call, method string, path []string, query string) {
	c.Route = template(byName(path))
	c.Scope = scopeOf(path)
	c.ScopeID = scopeID(path)
	subject := subjectOf(c.Route)
	c.Family = familyOf(subject, c.Route)
	c.Resource = resourceOf(method, subject, c.Route, query)
	c.Variant = variantOf(c.Resource, query)
	c.Creates = createsContent(method, subject)
	c.Personal = c.Resource == app || isPersonal(c.Route) || mentionsCaller(query)

	if c.Resource == app || c.Route == "/rate_limit" && !c.Write {
		c.Free, c.Cost = true, 0
	}
	if method == http.MethodPost && c.Route == "/app/installations/{id}/access_tokens" {
		c.Installation = path[2]
	}
}

func scopeOf(path []string) string {
	switch {
	case len(path) > 2 && (startsWith(path, "repos") || startsWith(path, "networks")):
		return repoScope(path[1], path[2])
	case len(path) > 1 && (startsWith(path, "orgs") || startsWith(path, "organizations") && !isNumber(path[1])):
		return orgScope(path[1])
	case len(path) > 3 && (startsWith(path, "user", "starred") || startsWith(path, "agents", "repos")):
		return repoScope(path[2], path[3])
	case len(path) > 3 && startsWith(path, "scim", "v2", "organizations"):
		return orgScope(path[3])
	}
	return ""
}

// byName respells a path that gives a repository, organisation or user by number, as GitHub's links to later pages
// do. It is the same endpoint, and so must have the same route.
func byName(path []string) []string {
	switch {
	case len(path) < 2 || !isNumber(path[1]):
	case startsWith(path, "repositories"):
		return append([]string{"repos", ""}, path[1:]...)
	case startsWith(path, "organizations"):
		return append([]string{"orgs"}, path[1:]...)
	case startsWith(path, "user"):
		return append([]string{"users"}, path[1:]...)
	}
	return path
}

// variantOf sums up which parameters a query has, since one of them may send a call to another resource.
func variantOf(resource, query string) uint64 {
	variant := maphash.String(shapeSeed, resource)
	for pair := range strings.SplitSeq(query, "&") {
		switch name, _, _ := strings.Cut(pair, "="); {
		case name == "" || name == "page" || name == "per_page":
		case strings.HasSuffix(name, "_type"):
			variant += maphash.String(shapeSeed, pair)
		default:
			variant += maphash.String(shapeSeed, name)
		}
	}
	return variant
}

// scopeID returns the id by which a path names its repository or organisation, or "".
func scopeID(path []string) string {
	if len(path) < 2 || !startsWith(path, "repositories") && !startsWith(path, "organizations") {
		return ""
	}
	number, err := strconv.ParseUint(path[1], 10, 64)
	if err != nil || number == 0 {
		return ""
	}
	return strings.ToLower(path[0]) + "/" + strconv.FormatUint(number, 10)
}

// holders are the beginnings of routes that only say whose thing is meant.
var holders = [...]string{
	"/repos/{owner}/{repo}", "/orgs/{org}", "/users/{name}", "/enterprises/{name}",
}

// subjectOf returns what a route asks of a repository or account, or the whole route if it is about neither.
func subjectOf(route string) string {
	for _, holder := range holders {
		if subject, found := strings.CutPrefix(route, holder); found {
			return subject
		}
	}
	return route
}

func familyOf(subject, route string) string {
	if subject == "" || strings.HasPrefix(subject, "/{") {
		subject = route
	}
	family, _, _ := strings.Cut(subject[1:], "/")
	if family == "" || family[0] == '{' {
		return "meta"
	}
	return family
}

func resourceOf(method, subject, route, query string) string {
	post := method == http.MethodPost
	switch {
	case under(route, "/search/code"):
		return codeSearch
	case under(route, "/search"):
		if kind := parameter(query, "search_type"); strings.EqualFold(kind, "semantic") ||
			strings.EqualFold(kind, "hybrid") {
			return semanticSearch
		}
		return search
	case under(route, "/app"), subject == "/installation" && subject != route:
		return app
	case under(route, "/scim"):
		return "scim"
	case post && under(route, "/app-manifests"):
		return "integration_manifest"
	case under(subject, "/import"):
		return "source_import"
	case post && subject == "/code-scanning/sarifs":
		return "code_scanning_upload"
	case post && subject == "/code-scanning/alerts/{id}/autofix":
		return "code_scanning_autofix"
	case post && route == "/actions/runner-registration":
		return "actions_runner_registration"
	case post && subject == "/dependency-graph/snapshots":
		return "dependency_snapshots"
	case under(subject, "/dependency-graph/sbom"):
		return "dependency_sbom"
	case subject == "/audit-log":
		return "audit_log"
	case under(subject, "/audit-log"):
		return "audit_log_streaming"
	}
	return core
}

// createsContent lists the writes that notify people or make a repository. GitHub publishes no such list, but its
// OpenAPI description marks most of these as triggering notifications.
// Statuses and check runs are left out: holding them to 500 an hour would stall CI that GitHub lets through.
func createsContent(method, subject string) bool {
	if part, found := strings.CutPrefix(subject, "/issues/{id}/"); found {
		switch part, _, _ = strings.Cut(part, "/"); part {
		case "sub_issue", "sub_issues", "dependencies", "relates_to", "issue-field-values":
			return method != http.MethodGet && method != http.MethodHead
		}
	}
	switch method {
	case http.MethodPut:
		return subject == "/pulls/{id}/merge" || subject == "/pulls/{id}/merge-async" ||
			subject == "/collaborators/{name}"
	case http.MethodDelete:
		return subject == "/invitations/{id}"
	case http.MethodPost:
		switch subject[strings.LastIndexByte(subject, '/')+1:] {
		case "issues", "pulls", "comments", "replies", "reviews", "requested_reviewers", "rerequest", "releases",
			"invitations", "discussions", "gists", "forks", "generate", "repos":
			return true
		}
	}
	return false
}

func isPersonal(route string) bool {
	first, _, _ := strings.Cut(route[1:], "/")
	switch first {
	case "user", "issues", "notifications", "installation", "rate_limit", "feeds", "applications", "authorizations":
		return true
	}
	return under(route, "/agents/tasks") || route == "/gists" || route == "/orgs/{org}/issues" ||
		route == "/gists/starred" ||
		strings.HasSuffix(route, "/star") || strings.HasSuffix(route, "/subscription") ||
		strings.HasSuffix(route, "/notifications") ||
		under(route, "/users/{name}/events") || under(route, "/users/{name}/received_events")
}

func mentionsCaller(query string) bool {
	if !strings.Contains(query, "@") && !strings.Contains(query, "%40") {
		return false
	}
	decoded, err := url.QueryUnescape(query)
	return err != nil || hasAtMe(decoded)
}

// under reports whether route is prefix or lies below it.
func under(route, prefix string) bool {
	rest, found := strings.CutPrefix(route, prefix)
	return found && (rest == "" || rest[0] == '/')
}
