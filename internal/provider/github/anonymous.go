package github

import (
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// anonymousLimits are what GitHub allows an address.
var anonymousLimits = [...]event.Limits{{Resource: core, Limit: 60}, {Resource: search, Limit: 10}, {Resource: graphQL}}

// tokenLimits notes, for each of anonymousLimits, that the host gives tokens more. An Enterprise Server need not.
type tokenLimits [len(anonymousLimits)]atomic.Bool

// areAnonymous reports whether the limits that answered a token are those of the address, as they are when GitHub
// does not honour the token.
func (higher *tokenLimits) areAnonymous(seen event.Limits) bool {
	for i, anonymous := range anonymousLimits {
		if seen.Resource != anonymous.Resource {
			continue
		}
		if seen.Limit > anonymous.Limit && !higher[i].Load() {
			higher[i].Store(true)
		}
		return seen.Limit == anonymous.Limit && higher[i].Load()
	}
	return false
}

// A subject is whose quota a refusal speaks of.
type subject uint8

const (
	unnamed subject = iota
	anAccount
	anAddress
)

func subjectOfRefusal(message string) subject {
	_, rest, _ := strings.Cut(message, " exceeded for ")
	word, _, _ := strings.Cut(rest, " ")
	if _, err := netip.ParseAddr(strings.TrimRight(word, ".")); err == nil ||
		strings.Contains(rest, "Authenticated requests get") {
		return anAddress
	}
	if strings.HasPrefix(word, "user") || strings.HasPrefix(word, "installation") {
		return anAccount
	}
	return unnamed
}
