package provider

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// A Learner is a Provider that knows of its host only what the answers and the policy file's `apis` say.
type Learner interface {
	// Follow gives it the policy file in force. It is called before any request.
	Follow(rules func() *policy.Set)
	// KeyHeader is the one that the policy file names for the credential, or "".
	KeyHeader() string
	// OwnerName names the owner of the pools of a user, or of a credential that is its own.
	OwnerName(holder string) string
	// Understood says what it has made of the answers so far.
	Understood() []api.Finding
}

// A UserFinder is a Learner that can be asked whose a credential is.
type UserFinder interface {
	// UserRequest bears the credential. It is nil for one of which there is no asking.
	UserRequest(c Credential) *http.Request
	// ReadUser returns the login in a 200, or "".
	ReadUser(body []byte) string
}

var (
	keyHeaderName = regexp.MustCompile(`(?i)(?:key|token|secret|authorization)$`)
	// These differ from call to call, so they cannot be whose the call is.
	passingHeaderName = regexp.MustCompile(
		`(?i)^sec-|^proxy-|^x-ratelord-|[cx]srf|idempoten|request|page|next|continu|cursor|sync|cache|trace|partition|captcha`)
)

// KeyHeadersIn lists the headers that look as if they held a credential, the likeliest first.
func KeyHeadersIn(h http.Header) (names []string) {
	for name, values := range h {
		if len(values) > 0 && values[0] != "" && keyHeaderName.MatchString(name) &&
			!passingHeaderName.MatchString(name) {
			names = append(names, name)
		}
	}
	slices.SortFunc(names, func(a, b string) int {
		if known := IsKeyHeader(a); known != IsKeyHeader(b) {
			if known {
				return -1
			}
			return 1
		}
		return strings.Compare(a, b)
	})
	return names
}

// SecretIn returns a header's credential without its scheme. Of Basic it is the password, or else the user.
func SecretIn(value string) string {
	words := strings.Fields(value)
	if len(words) == 0 {
		return ""
	}
	key := parseKey("", words)
	if len(key.User) > len(key.Secret) && len(key.Secret) < shortestSecret {
		return key.User + ":" + key.Secret // the key may stand as the user, with a word or nothing for a password
	}
	return key.Secret
}
