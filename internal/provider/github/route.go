package github

import "strings"

const (
	longestRoute = 10 // segments
	longestWord  = 36 // bytes; shorter than any token
)

// template names the variable parts of a REST path. A word that is not known to be variable is kept, so that a
// route which GitHub adds later gets a template, and so corrections, of its own.
func template(path []string) string {
	if len(path) == 0 {
		return "/"
	}
	route := make([]byte, 0, 128)
	parent, word := "", "" // the last two segments, as written to route
	i := 0                 // counts the segments of route
	for _, segment := range path {
		segment = strings.ToLower(segment)
		if word == "{ref}" && !followsRef(segment) {
			continue // the rest of a name such as feature/login
		}
		name, rest := variable(parent, word, segment, i)
		switch {
		case i == longestRoute:
			name, rest = "{path}", true
		case name != "":
		case isNumber(segment):
			name = "{id}"
		case isWord(segment):
			name = segment
		default:
			name = "{name}"
		}
		route = append(append(route, '/'), name...)
		if rest {
			break
		}
		parent, word = word, name
		i++
	}
	return string(route)
}

// variable names the segment at index i if what comes before makes it a variable. With rest, the variable may
// hold slashes and takes all that follows.
func variable(parent, word, segment string, i int) (name string, rest bool) {
	switch word {
	case "{owner}":
		return "{repo}", false
	case "repos", "networks", "starred":
		if parent == "{id}" { // a migration's, named without its owner
			return "{name}", false
		}
		return "{owner}", false
	case "orgs", "organizations":
		return "{org}", false
	case "contents", "readme":
		return "{path}", true
	case "ref", "refs", "matching-refs", "trees", "tags", "compare", "tarball", "zipball":
		if segment != "protection" {
			return "{ref}", true
		}
	case "commits", "branches", "statuses", "blobs":
		return "{ref}", false
	case "labels":
		if parent != "search" {
			return "{name}", true
		}
	case "users", "enterprises", "teams", "members", "public_members", "memberships", "collaborators",
		"outside_collaborators", "assignees", "following", "blocks", "environments", "workflows",
		"variables", "apps", "applications", "app-manifests", "licenses", "templates", "codes_of_conduct",
		"advisories", "security-advisories", "packages", "codespaces", "databases", "schema", "attestations",
		"tasks":
		// The exceptions are /search/users, codespaces/secrets and /user/memberships/orgs.
		if parent != "search" && segment != "secrets" && (parent != "user" || segment != "orgs") {
			return "{name}", false
		}
	case "{name}":
		if parent == "packages" { // a type, then a name
			return "{package}", false
		}
	case "secrets":
		if segment != "public-key" {
			return "{name}", false
		}
	case "gists":
		if i == 1 && segment != "public" && segment != "starred" {
			return "{id}", false
		}
	}
	return "", false
}

// followsRef knows the routes under a commit or a branch.
func followsRef(segment string) bool {
	switch segment {
	case "status", "statuses", "check-runs", "check-suites", "comments", "pulls", "branches-where-head",
		"protection", "rename":
		return true
	}
	return false
}

func isNumber(s string) bool {
	for i := range len(s) {
		if s[i] < '0' || s[i] > '9' {
			return false
		}
	}
	return s != ""
}

func isWord(s string) bool {
	if s == "v2" || s == "projectsv2" {
		return true
	}
	for i := range len(s) {
		if c := s[i]; (c < 'a' || c > 'z') && c != '-' && c != '_' {
			return false
		}
	}
	return len(s) <= longestWord
}
