package github

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// ETagFor returns the strong ETag that GitHub would give a body in answer to a request with these headers.
// The recipe is unofficial, so the result is only a guess for GitHub to confirm.
func ETagFor(request http.Header, uncompressedBody []byte) string {
	sum := sha256.New()
	for _, name := range [...]string{"Accept", "Authorization", "Cookie"} {
		for _, value := range request[name] {
			sum.Write([]byte(value + ":"))
		}
	}
	sum.Write(uncompressedBody)
	return `"` + hex.EncodeToString(sum.Sum(nil)) + `"`
}

// MayHidePage reports whether the list could grow without this page's ETag changing, so that a 304 would leave
// the caller with a Link header that ends too soon.
func MayHidePage(u *url.URL, answer http.Header, uncompressedBody []byte) bool {
	size := pageSize(u)
	// A link to the next page stays true. One to the last does not, unless new items come first and so change every
	// page; and pages of one are how clients count a list by that link, so it must be exact.
	links := strings.Join(answer["Link"], ",")
	if strings.Contains(links, `rel="next"`) && size > 1 && (!strings.Contains(links, `rel="last"`) || newestFirst(u)) {
		return false
	}
	if listLength(uncompressedBody) >= size {
		return true
	}
	var wrapper map[string]json.RawMessage
	if json.Unmarshal(uncompressedBody, &wrapper) != nil || wrapper["total_count"] != nil { // a count changes the ETag
		return false
	}
	for _, member := range wrapper {
		if listLength(member) >= size {
			return true
		}
	}
	return false
}

// newestFirst knows the lists that are polled most.
func newestFirst(u *url.URL) bool {
	parts, query := strings.Split(strings.Trim(u.Path, "/"), "/"), u.Query()
	if query.Has("sort") && query.Get("direction") != "desc" || query.Get("direction") == "asc" {
		return false
	}
	switch parts[len(parts)-1] {
	case "issues", "pulls", "releases", "notifications":
		return true
	case "commits", "events": // those of one pull request or issue are oldest first
		return len(parts) < 3 || parts[len(parts)-3] != "pulls" && parts[len(parts)-3] != "issues"
	}
	return false
}

// isLaterPage leaves out notifications, whose pages cannot be made much larger.
func isLaterPage(u *url.URL) bool {
	if u.RawQuery == "" {
		return false
	}
	page, _ := strconv.Atoi(parameter(u.RawQuery, "page"))
	later := page > 1 ||
		parameter(u.RawQuery, "after")+parameter(u.RawQuery, "before")+parameter(u.RawQuery, "cursor") != ""
	return later && !strings.HasSuffix(u.Path, "/notifications")
}

// parameter returns a query parameter's last value, still escaped, with no allocation.
func parameter(query, name string) (value string) {
	for pair := range strings.SplitSeq(query, "&") {
		if key, v, _ := strings.Cut(pair, "="); key == name {
			value = v
		}
	}
	return value
}

func pageSize(u *url.URL) int {
	size, err := strconv.Atoi(u.Query().Get("per_page"))
	switch {
	case err != nil || size < 1:
		return 30
	case strings.HasSuffix(u.Path, "/notifications"):
		return min(size, 50)
	}
	return min(size, largestPage)
}

// listLength returns 0 for anything but a JSON array.
func listLength(value []byte) int {
	var items []json.RawMessage
	if !bytes.HasPrefix(bytes.TrimSpace(value), []byte("[")) || json.Unmarshal(value, &items) != nil {
		return 0
	}
	return len(items)
}
