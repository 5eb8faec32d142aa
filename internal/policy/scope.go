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
	accountScope
	orgScope
	repoScope
	envScope
	poolScope
	identityScope
	agentScope
)

var (
	scopeKinds = []string{"global", "account", "org", "repo", "env", "pool", "identity", "agent"}
	// tiers ranks the kinds; 0 is the highest.
	tiers = [...]int{
		globalScope: 0, accountScope: 1, orgScope: 2, repoScope: 2, envScope: 2, poolScope: 3,
		identityScope: 4, agentScope: 4,
	}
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
type subjects [len(tiers) + 1]string

// claimedAccount is the place of the account that an intent gives as its scope, beside the one that is charged.
const claimedAccount = len(tiers)

func subjectsOf(f *Facts) subjects {
	names := subjects{
		accountScope: accountOf(f.Intent.Owner), envScope: f.Agent.Env, poolScope: strings.ToLower(f.Resource),
		identityScope: f.Intent.Identity, agentScope: f.Intent.Agent,
	}
	names[orgScope], names[repoScope] = splitScope(f.Intent.Scope)
	if claimed := event.SplitScope(f.Intent.Scope); claimed.Kind == scopeKinds[accountScope] {
		names[claimedAccount] = strings.ToLower(claimed.Name)
	}
	return names
}

// accountOf is the name under which account:NAME knows an owner: ada for user:ada.
func accountOf(owner string) string {
	return strings.ToLower(owner[strings.LastIndexByte(owner, ':')+1:])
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
	return s.kind == globalScope || s.matches(names[s.kind]) ||
		s.kind == accountScope && s.matches(names[claimedAccount])
}

func (s scope) matches(name string) bool { return name != "" && s.match.Matches(name) }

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
			suggest(prefix, scopeKinds,
				"write global, account:X, org:X, repo:X/Y, env:X, pool:X, identity:X or agent:X"))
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
	case s.kind == accountScope && (isList || strings.Contains(name, ":")):
		r.errorf(f.node, "scope %s is not one account; write account:NAME, as account:ada for the owner user:ada",
			quote(written))
	case s.kind == orgScope && (!parts.IsOrg() || isList):
		r.errorf(f.node, "scope %s is not one organisation; write org:NAME, or repo:OWNER/NAME for a repository",
			quote(written))
	case s.kind == repoScope && name != "*" && (!parts.IsRepo() || isList):
		r.errorf(f.node, "scope %s is not one repository; write repo:OWNER/NAME, or org:OWNER for all of an owner's",
			quote(written))
	case s.kind == poolScope && s.match.Literal():
		if _, err := pools.CheckName(name); err != nil {
			r.errorf(f.node, "%v", err)
		}
	}
	return s
}
