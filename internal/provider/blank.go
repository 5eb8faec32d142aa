package provider

import "strings"

// shortestBlanked keeps a made-up token such as "x" from blanking parts of every name.
const shortestBlanked = 8

// Blank takes a known secret out of s, whatever its form. Redact finds the others by theirs.
func Blank(s, secret string) string {
	if len(secret) < shortestBlanked || len(s) < len(secret) {
		return s
	}
	s = strings.ReplaceAll(s, secret, "[redacted]")
	return strings.ReplaceAll(s, strings.ToLower(secret), "[redacted]") // scopes are lower-cased on the way
}
