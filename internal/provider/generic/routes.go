package generic

import (
	"regexp"
	"slices"
	"strings"
)

const (
	// A host has at most maxRoutes, of at most maxDepth segments, with maxBranches words after any one start.
	maxRoutes   = 512
	maxDepth    = 8
	maxBranches = 48

	// Variable stands for a segment that is not kept, and rest for all that follow.
	Variable = "{id}"
	rest     = "{path}"

	longestSegment = 32
)

var (
	// A plain word has a vowel early enough to be spoken. A segment may join up to four, as in chat.postMessage.
	plainWords = regexp.MustCompile(`^[._]?[A-Za-z][a-z]{0,14}(?:[._:-][a-z]{1,15}|[A-Z][a-z]{1,14}){0,3}$`)
	unspoken   = regexp.MustCompile(`[b-df-hj-np-tv-xz]{6}|(?i:secret|passw)`)
	version    = regexp.MustCompile(`^(?:v\d{1,2}(?:\.\d)?(?:(?:alpha|beta)\d?)?|oauth2)$`)
	// secretFollows are the segments after which even a plain word is likely to be a secret.
	secretFollows = regexp.MustCompile(`(?i)(?:token|key|secret|hook|invite|session|reset|share|verify)s?$`)
)

// routes turns paths into a bounded number of routes. It keeps only the segments that read as plain words, since any
// other may be a secret.
type routes struct {
	// branches has the words that follow each start of a route.
	branches map[string][]string
	count    int
}

// of takes a path's segments, of which some may already be variables.
func (r *routes) of(segments []string) string {
	route, before := "", ""
	for i, segment := range segments {
		word := segment
		if !isPlain(segment) || secretFollows.MatchString(before) {
			word = Variable
		}
		if i == maxDepth || !r.admit(route, &word) {
			return route + "/" + rest
		}
		route += "/" + word
		before = segment
	}
	if route == "" {
		return "/"
	}
	return route
}

// admit makes a word a variable where there are too many, and reports false if there is no room even for that.
func (r *routes) admit(start string, word *string) bool {
	known := r.branches[start]
	if len(known) >= maxBranches && !slices.Contains(known, *word) {
		*word = Variable
	}
	if slices.Contains(known, *word) {
		return true
	}
	if r.count == maxRoutes {
		return false
	}
	if r.branches == nil {
		r.branches = map[string][]string{}
	}
	r.branches[start] = append(known, strings.Clone(*word))
	r.count++
	return true
}

func isPlain(segment string) bool {
	return len(segment) <= longestSegment &&
		(version.MatchString(segment) ||
			plainWords.MatchString(segment) && (segment == "secrets" || !unspoken.MatchString(segment)))
}

// familyOf is a route's subject: its first word that is not a version or "api".
func familyOf(route string) string {
	for word := range strings.SplitSeq(route, "/") {
		if word != "" && word != "api" && word != "rest" && word[0] != '{' && !version.MatchString(word) {
			return word
		}
	}
	return "root"
}
