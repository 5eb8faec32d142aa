package event

import "strings"

// A Scope is KIND:NAME in its parts. Owner and Repo are the name on either side of its first slash.
type Scope struct{ Kind, Name, Owner, Repo string }

// SplitScope checks nothing, and keeps the letter case.
func SplitScope(text string) Scope {
	var s Scope
	s.Kind, s.Name, _ = strings.Cut(text, ":")
	s.Owner, s.Repo, _ = strings.Cut(s.Name, "/")
	return s
}

// IsOrg reports whether the scope is org:NAME.
func (s Scope) IsOrg() bool { return s.Kind == "org" && s.Name != "" && s.Name == s.Owner }

// IsRepo reports whether the scope is repo:OWNER/NAME.
func (s Scope) IsRepo() bool {
	return s.Kind == "repo" && s.Owner != "" && s.Repo != "" && !strings.Contains(s.Repo, "/")
}
