package policy

import (
	"strings"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

type scopeKind uint8

const (
	globalScope scopeKind = iota
	orgScope
	repoScope
	envScope
	poolScope
	identityScope
	agentScope
)

var (
	scopeKinds = []string{"global", "org", "repo", "env", "pool", "identity", "agent"}
	// tiers ranks the kinds; 0 is the highest.
	tiers = [...]int{globalScope: 0, orgScope: 1, repoScope: 1, envScope: 1, poolScope: 2, identityScope: 3, agentScope: 3}
)

// A scope says which intents a policy applies to.
type scope struct {
	kind  scopeKind
	match text.Glob
}

func (s scope) String() string {
	if s.kind == globalScope {
		return scopeKinds[s.kind]
	}
	return scopeKinds[s.kind] + ":" + string(s.match)
}

func (s scope) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// subjects holds an intent's name under each kind of scope, "" where it has none.
type subjects [len(tiers)]string

func subjectsOf(f *Facts) subjects {
	names := subjects{envScope: f.Agent.Env, poolScope: strings.ToLower(f.Resource), identityScope: f.Intent.Identity, agentScope: f.Intent.Agent}
	names[orgScope], names[repoScope] = splitScope(f.Intent.Scope)
	return names
}

// splitScope gives the organisation and the repository of an intent's scope, "" where it has none.
func splitScope(scope string) (org, repo string) {
	switch parts := event.SplitScope(strings.ToLower(scope)); parts.Kind {
	case "org":
		return parts.Name, ""
	case "repo":
		return parts.Owner, parts.Name
	}
	return "", ""
}

func (s scope) covers(names *subjects) bool {
	return s.kind == globalScope || names[s.kind] != "" && s.match.Matches(names[s.kind])
}

func (r *reader) scope(f field) scope {
	written := r.name(f)
	if written == "" {
		return scope{}
	}
	prefix, name, named := strings.Cut(written, ":")
	prefix, name = strings.TrimSpace(prefix), strings.TrimSpace(name)
	kind := indexFold(scopeKinds, prefix)
	if kind < 0 {
		r.errorf(f.node, "unknown scope %s; %s", quote(written),
			suggest(prefix, scopeKinds, "write global, org:X, repo:X/Y, env:X, pool:X, identity:X or agent:X"))
		return scope{}
	}
	s := scope{kind: scopeKind(kind), match: text.Glob(name)}
	if s.kind != identityScope && s.kind != agentScope {
		s.match = text.Glob(strings.ToLower(name))
	}
	parts := event.SplitScope(scopeKinds[kind] + ":" + name)
	isList := strings.ContainsAny(name, ", ")
	switch {
	case s.kind == globalScope && named:
		r.errorf(f.node, "scope global takes no name; write just global")
	case s.kind != globalScope && name == "":
		r.errorf(f.node, "scope %s names nothing; write %s:NAME", quote(written), scopeKinds[kind])
	case s.kind == orgScope && (!parts.IsOrg() || isList):
		r.errorf(f.node, "scope %s is not one organisation; write org:NAME, or repo:OWNER/NAME for a repository", quote(written))
	case s.kind == repoScope && name != "*" && (!parts.IsRepo() || isList):
		r.errorf(f.node, "scope %s is not one repository; write repo:OWNER/NAME, or org:OWNER for all of an owner's", quote(written))
	case s.kind == poolScope && s.match.Literal():
		if _, err := pools.CheckName(name); err != nil {
			r.errorf(f.node, "%v", err)
		}
	}
	return s
}
