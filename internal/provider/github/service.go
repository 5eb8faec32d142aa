package github

import (
	"net/http"
	"strings"

	"github.com/ratelord/ratelord/internal/provider"
)

// PublicHost is where GitHub itself serves the API.
const PublicHost = "api.github.com"

func init() {
	s := &provider.Service{
		Name: "github", Host: PublicHost, Default: true, SelfHosted: true, Pools: Pools,
		New:        func(host string) provider.Provider { return New(host) },
		KeyHeaders: []string{"Authorization"}, Issuers: map[string]string{}, Claims: claims,
	}
	for _, t := range tokenPrefixes {
		if t.prefix == jwtPrefix {
			s.CommonPrefixes = append(s.CommonPrefixes, t.prefix)
		} else {
			s.Issuers[t.prefix] = PublicHost
		}
	}
	provider.Register(s)
}

// claims knows an App's JWT, an app's client id and the tokens that have no prefix.
func claims(key provider.Key, _ http.Header) bool {
	isToken := strings.HasPrefix(key.Secret, jwtPrefix) || isOldToken(key.Secret) || isOldToken(key.User)
	return key.Header == "Authorization" && (isToken || isClientID(key.User))
}

// isOldToken knows 40 hex digits, before which an installation's token has "v1.".
func isOldToken(s string) bool {
	const digits = 40
	s = strings.TrimPrefix(s, "v1.")
	return len(s) == digits && isHex(s)
}

func isHex(s string) bool { return strings.Trim(s, "0123456789abcdef") == "" }
