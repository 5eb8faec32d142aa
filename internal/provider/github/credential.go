package github

import (
	"encoding/base64"
	"strings"

	"github.com/ratelord/ratelord/internal/provider"
)

// A Credential is what an Authorization header presents.
type Credential = provider.Credential

// jwtPrefix is {" in base64.
const jwtPrefix = "eyJ"

var tokenPrefixes = [...]struct{ prefix, kind string }{
	{"ghp_", "pat"}, {"github_pat_", "pat"}, {"gho_", "oauth"}, {"ghu_", "app_user"}, {"ghs_", installationKind},
	{"ghr_", "token"}, {jwtPrefix, "jwt"},
}

// ParseAuthorization reads an Authorization header's value. The kind is anonymous, pat, oauth, app_user, installation,
// jwt, token (of no known form) or basic (an app's client id and secret, or a header that cannot be read). For the
// last, the secret is the whole header.
func ParseAuthorization(value string) Credential {
	value = strings.TrimSpace(value)
	if value == "" {
		return Credential{Kind: provider.Anonymous}
	}
	scheme, rest, _ := strings.Cut(value, " ")
	token := ""
	switch rest = strings.TrimSpace(rest); {
	case strings.EqualFold(scheme, "token"), strings.EqualFold(scheme, "bearer"):
		token = rest
	case strings.EqualFold(scheme, "basic"):
		token = tokenInBasic(rest)
	}
	if token == "" {
		return Credential{Kind: "basic", Secret: value}
	}
	if kind, prefix := tokenKind(token); prefix > 0 {
		return Credential{Kind: kind, Secret: token}
	}
	return Credential{Kind: "token", Secret: token}
}

// tokenInBasic returns the token that stands as password or as user, or "" if there is none.
func tokenInBasic(encoded string) string {
	decoded, err := base64.StdEncoding.DecodeString(encoded)
	if err != nil {
		return ""
	}
	user, password, _ := strings.Cut(string(decoded), ":")
	if password == "" || password == "x-oauth-basic" {
		return user
	}
	if _, prefix := tokenKind(password); prefix == 0 && isClientID(user) {
		return ""
	}
	return password
}

func isClientID(s string) bool {
	return len(s) == 20 && (strings.HasPrefix(s, "Iv") || strings.HasPrefix(s, "Ov") || isHex(s))
}

// tokenKind returns the kind of token that s begins like and the length of its prefix, or 0.
func tokenKind(s string) (kind string, prefix int) {
	for _, t := range tokenPrefixes {
		if strings.HasPrefix(s, t.prefix) {
			return t.kind, len(t.prefix)
		}
	}
	return "", 0
}

func isAlphanumeric(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
}
