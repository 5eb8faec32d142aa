package text

import "strings"

// IsWord reports whether s has from 1 to maxLength ASCII letters, digits, dots, underscores and hyphens.
func IsWord(s string, maxLength int) bool {
	const allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-"
	return s != "" && len(s) <= maxLength && strings.Trim(s, allowed) == ""
}
