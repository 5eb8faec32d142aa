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
	// Pages of one are how clients count a list, by the number in the link to the last.
	if size > 1 && strings.Contains(strings.Join(answer["Link"], ","), `rel="next"`) {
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
