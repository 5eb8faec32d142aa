package provider

import (
	"fmt"
	"strings"
)

// shortestSecret is well under the 36 characters of the shortest token, so that most of one is blanked too.
const shortestSecret = 16

// Redact blanks anything shaped like a key of any service, since any may turn up in a request to any host.
// GitHub's old tokens of 40 hex digits stay: they look like commit ids.
func Redact(s string) string {
	var out strings.Builder
	copied := 0
	for i := 0; i+shortestSecret < len(s); i++ {
		if prefixes[s[i]] == nil {
			continue
		}
		if length := secretAt(s, i); length > 0 {
			out.WriteString(s[copied:i])
			out.WriteString("[redacted]")
			copied = i + length
			i = copied - 1
		}
	}
	if copied == 0 {
		return s
	}
	return out.String() + s[copied:]
}

// LooksSecret catches a token typed in a name's place, where 40 hex digits are no commit id.
func LooksSecret(s string) bool {
	const hexDigits = 40
	return Redact(s) != s || len(s) == hexDigits && strings.Trim(s, "0123456789abcdef") == ""
}

// Quote makes what an operator typed fit for an error.
func Quote(s string) string {
	if LooksSecret(s) {
		s = "[redacted]"
	}
	return fmt.Sprintf("%.80q", s)
}

// secretAt returns the length of the secret that begins at s[start], or 0.
func secretAt(s string, start int) int {
	p := prefixOf(s[start:])
	if p.text == "" || strings.HasSuffix(p.text, "-") && continuesWord(s[:start]) {
		return 0
	}
	end := start + len(p.text)
	for end < len(s) && inSecret(s[end]) {
		end++
	}
	secret := s[start:end]
	// A common prefix also begins names such as sk-learn-by-example, so it counts only with a long unbroken word.
	if len(secret)-len(p.text) < shortestSecret || p.issuer == "" && !hasLongWord(secret) {
		return 0
	}
	return len(secret)
}

// continuesWord keeps a name such as task-list from being taken for a key. The %20 or %3D before a key is no word.
func continuesWord(before string) bool {
	n := len(before)
	if n == 0 || n >= 3 && before[n-3] == '%' {
		return false
	}
	c := before[n-1] | ' ' // in lower case
	return 'a' <= c && c <= 'z'
}

func hasLongWord(s string) bool {
	for word := range strings.FieldsFuncSeq(s, func(r rune) bool { return r == '-' || r == '_' || r == '.' }) {
		if len(word) >= shortestSecret {
			return true
		}
	}
	return false
}

func inSecret(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || c == '_' || c == '-' || c == '.'
}
