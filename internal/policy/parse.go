package policy

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// maxFileBytes is about ten thousand rules.
const maxFileBytes = 1 << 20

// prodPriority is the priority of an agent with role prod that names none.
const prodPriority = 100

var sections = []string{
	"agents", "workloads", "identities", "budgets", "secondary", "business_hours", "policies", "keep_back", "apis",
	"prices", "zone", "extends",
}

// Load reads and parses a file that extends nothing.
func Load(path string) (*Set, error) { return LoadOver(path, nil) }

// LoadOver reads and parses a file, for which `extends: default` stands for the file builtIn.
func LoadOver(path string, builtIn []byte) (*Set, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("reading policies: %w; `ratelord policy init` writes a file to start from", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileBytes+1))
	if err != nil {
		return nil, fmt.Errorf("reading policies: %w", err)
	}
	return ParseOver(path, data, builtIn)
}

// Parse reads a policy file that extends nothing.
func Parse(name string, data []byte) (*Set, error) { return ParseOver(name, data, nil) }

// ParseOver reads a policy file, for which `extends: default` stands for the file builtIn. Its error gives every
// mistake on a line of its own, as "name:line: what; the fix".
func ParseOver(name string, data, builtIn []byte) (*Set, error) {
	r := &reader{file: name}
	root := r.document(data)
	if root == nil {
		return nil, r.err()
	}
	top := r.mapping(root, "the file", sections...)
	base := r.base(top.get("extends"), builtIn)
	s := &Set{
		agents: inherit(r.agents(top.get("agents").node), base.agents,
			func(a agentEntry) text.Glob { return a.match }),
		workloads: map[string]map[string]float64{},
		identities: inherit(r.identities(top.get("identities").node), base.identities,
			func(i identityEntry) text.Glob { return i.Match }),
		Budgets:   inherit(r.budgets(top.get("budgets").node), base.Budgets, func(b Budget) string { return b.Name }),
		Secondary: r.secondary(top.get("secondary").node, base.Secondary),
		keepBack:  r.keepBack(top.get("keep_back"), base.keepBack),
		APIs:      r.apis(top.get("apis").node),
		Prices:    r.prices(top.get("prices").node),
		zone:      r.zone(top.get("zone"), nil),
		hours:     base.hours,
	}
	maps.Copy(s.workloads, base.workloads)
	maps.Copy(s.workloads, r.workloads(top.get("workloads").node))
	if hours := top.get("business_hours"); hours.present() {
		s.hours = r.businessHours(hours.node)
	}
	s.setZone()
	s.policies = inherit(r.policies(top.get("policies").node, s.agents), base.policies,
		func(p policy) string { return p.ID })
	slices.SortFunc(s.policies, func(a, b policy) int {
		return cmp.Or(cmp.Compare(tiers[a.Scope.kind], tiers[b.Scope.kind]), cmp.Compare(a.ID, b.ID))
	})
	if err := r.err(); err != nil {
		return nil, err
	}
	if !top.get("policies").present() && !top.get("extends").present() {
		r.warnf(root, "there is no policies section, and the default rules do not apply; write `extends: default` to "+
			"keep them, or `policies: []` if that is meant")
	}
	s.Warnings = r.render(r.warnings)
	meaning, err := s.MarshalJSON()
	if err != nil {
		return nil, fmt.Errorf("hashing %s: %w", name, err)
	}
	sum := sha256.Sum256(meaning)
	s.Hash = hex.EncodeToString(sum[:8])
	return s, nil
}

// base returns what the file adds to.
func (r *reader) base(extends field, builtIn []byte) *Set {
	if r.keyword(extends, "default") != "" {
		if base, err := Parse("the default policy", builtIn); err == nil {
			return base
		}
		r.errorf(extends.node,
			"the default policy cannot be extended here; remove extends, and copy what `ratelord policy init` writes")
	}
	return &Set{Secondary: defaultSecondary, hours: r.businessHours(nil)}
}

// inherit adds, after a file's own entries, those of its base that it does not replace.
func inherit[T any, K comparable](own, base []T, key func(T) K) []T {
	for _, entry := range base {
		if !slices.ContainsFunc(own, func(o T) bool { return key(o) == key(entry) }) {
			own = append(own, entry)
		}
	}
	return own
}

func (r *reader) agents(list *yaml.Node) []agentEntry {
	var agents []agentEntry
	patterns := map[string]int{}
	for _, item := range r.list(list, "agents") {
		entry := r.mapping(item, "an agent", "match", "role", "env", "priority", "urgency", "max_urgency")
		r.require(entry, "match")
		a := agentEntry{match: text.Glob(r.unique(entry.get("match"), patterns))}
		a.Role = strings.ToLower(r.name(entry.get("role")))
		a.Env = strings.ToLower(r.name(entry.get("env")))
		if a.Role == "prod" {
			a.Priority = prodPriority
		}
		a.Priority = r.integer(entry.get("priority"), a.Priority)
		a.MaxUrgency = r.urgency(entry.get("max_urgency"), unlistedAgent.MaxUrgency)
		a.Urgency = r.urgency(entry.get("urgency"), min(unlistedAgent.Urgency, a.MaxUrgency))
		if a.Urgency > a.MaxUrgency {
			r.warnf(item, "urgency %s is above max_urgency %s, which stands; lower the one or raise the other",
				a.Urgency, a.MaxUrgency)
			a.Urgency = a.MaxUrgency
		}
		agents = append(agents, a)
	}
	return agents
}

func (r *reader) urgency(f field, fallback event.Urgency) event.Urgency {
	if u, err := event.ParseUrgency(r.keyword(f, "high", "normal", "background", "low")); err == nil {
		return u
	}
	return fallback
}

func (r *reader) workloads(list *yaml.Node) map[string]map[string]float64 {
	workloads := map[string]map[string]float64{}
	ids := map[string]int{}
	for _, item := range r.list(list, "workloads") {
		entry := r.mapping(item, "a workload", "id", "pools")
		r.require(entry, "id")
		r.require(entry, "pools")
		draws := map[string]float64{}
		workloads[r.unique(entry.get("id"), ids)] = draws
		pools := entry.get("pools").node
		if pools == nil {
			continue
		}
		if pools.Kind != yaml.MappingNode || len(pools.Content) == 0 {
			r.errorf(pools, "pools must give the cost in each pool; write pools: {search: 1, core: 30}")
			continue
		}
		for _, pair := range r.pairs(pools) {
			pool := r.pool(field{"pool", pair.key})
			draws[pool] = r.positive(field{"the cost in " + quote(pair.key.Value), pair.value})
		}
	}
	return workloads
}

func (r *reader) identities(list *yaml.Node) []identityEntry {
	var identities []identityEntry
	patterns := map[string]int{}
	for _, item := range r.list(list, "identities") {
		entry := r.mapping(item, "an identity", "match", "owner", "fallbacks")
		r.require(entry, "match")
		r.require(entry, "owner", "fallbacks")
		id := identityEntry{Match: text.Glob(r.unique(entry.get("match"), patterns))}
		id.Owner = r.name(entry.get("owner"))
		listed := map[string]int{}
		for _, f := range r.oneOrMore(entry.get("fallbacks")) {
			name := r.unique(f, listed)
			if name != "" && (!text.Glob(name).Literal() || text.Glob(name) == id.Match ||
				strings.Contains(name, ",")) {
				r.errorf(f.node, "%s cannot be a fallback here; list other identities by their registered "+
					"names, as [spare, app]", quote(name))
			}
			id.Fallbacks = append(id.Fallbacks, name)
		}
		identities = append(identities, id)
	}
	return identities
}

func (r *reader) secondary(node *yaml.Node, s Secondary) Secondary {
	figures := map[string]*float64{
		"in_flight":                           &s.InFlight,
		"rest_points_per_minute":              &s.RESTPointsPerMinute,
		"graphql_points_per_minute":           &s.GraphQLPointsPerMinute,
		"creations_per_minute":                &s.CreationsPerMinute,
		"creations_per_hour":                  &s.CreationsPerHour,
		"response_seconds_per_minute":         &s.ResponseSecondsPerMinute,
		"graphql_response_seconds_per_minute": &s.GraphQLResponseSecondsPerMinute,
	}
	keys := sortedKeys(figures)
	entry := r.mapping(node, "secondary", append([]string{"enabled"}, keys...)...)
	s.Enabled = r.boolean(entry.get("enabled"), s.Enabled)
	for _, key := range keys {
		f := entry.get(key)
		if *figures[key] = float64(r.integer(f, int(*figures[key]))); *figures[key] < 1 {
			r.errorf(f.node, "%s would let nothing through; write 1 or more, or enabled: false to "+
				"keep no secondary limits", key)
		}
	}
	return s
}
