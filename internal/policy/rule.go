package policy

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"
)

const (
	hardPolicy = "hard"
	softPolicy = "soft"

	fairShape   = "fair"
	linearShape = "linear"
)

var (
	policyKeys = []string{"id", "scope", "type", "shadow", "rules"}
	ruleKeys   = []string{"name", "condition", "action", "params", "priority"}
	paramKeys  = []string{"wait_seconds", "algorithm", "factor", "max_age", "retry"}
	// paramsOf lists the params that each action takes.
	paramsOf = map[Action][]string{Shape: {"wait_seconds", "algorithm", "factor"}, Degrade: {"max_age"},
		Deny: {"retry"}}
)

type policy struct {
	ID    string `json:"id"`
	Scope scope  `json:"scope"`
	Type  string `json:"type"`
	// Shadow has its rulings recorded, and not enforced.
	Shadow bool `json:"shadow,omitempty"`
	// Rules is sorted by falling priority, and keeps the file's order within one.
	Rules []*rule `json:"rules"`
}

type rule struct {
	holds func(*trial) bool

	Name      string `json:"name"`
	Condition string `json:"condition"`
	Action    Action `json:"action"`
	Params    params `json:"params,omitzero"`
	Priority  int    `json:"priority"`

	// These are made once, so that judging builds no text.
	fullName string
	written  string
	labels   [len(remarks)]string
	failure  error
}

// params has times in seconds. A shape with no Algorithm is a fixed wait.
type params struct {
	WaitSeconds float64 `json:"wait_seconds,omitempty"`
	Algorithm   string  `json:"algorithm,omitempty"`
	Factor      float64 `json:"factor,omitempty"`
	MaxAge      float64 `json:"max_age,omitempty"`
	Retry       bool    `json:"retry,omitempty"`
}

// What became of a rule that matched.
const (
	counted = iota
	outranked
	gaveWay
	noFallback
	assumed
	inShadow
)

var remarks = [...]string{
	outranked:  " (outranked)",
	gaveWay:    " (gave way to high urgency)",
	noFallback: " (no fallback to switch to)",
	assumed:    " (its condition failed)",
	inShadow:   " (in shadow, so not enforced)",
}

func (r *reader) policies(list *yaml.Node, agents []agentEntry) []policy {
	var policies []policy
	ids := map[string]int{}
	for _, item := range r.list(list, "policies") {
		entry := r.mapping(item, "a policy", policyKeys...)
		r.require(entry, "id")
		r.require(entry, "rules")
		p := policy{ID: r.unique(entry.get("id"), ids), Scope: r.scope(entry.get("scope")), Type: hardPolicy}
		if strings.Contains(p.ID, "/") {
			r.errorf(entry.get("id").node, "id %s holds a slash, which parts policy from rule in verdicts; use a dash",
				quote(p.ID))
		}
		if r.keyword(entry.get("type"), hardPolicy, softPolicy) == softPolicy {
			p.Type = softPolicy
		}
		p.Shadow = r.boolean(entry.get("shadow"), false)
		if !entry.get("scope").present() {
			r.warnf(item, "policy %s has no scope and so applies to everyone; write `scope: global` if that is meant",
				quote(p.ID))
		}
		if p.Scope.kind == envScope && !slices.ContainsFunc(agents,
			func(a agentEntry) bool { return a.Env != "" && p.Scope.match.Matches(a.Env) }) {
			r.warnf(item, "policy %s applies to nobody; give an entry under agents the env %s", quote(p.ID),
				quote(string(p.Scope.match)))
		}
		rules := entry.get("rules").node
		if rules != nil && rules.Kind == yaml.SequenceNode && len(rules.Content) == 0 {
			r.errorf(rules, "policy %s has no rules; add one or remove the policy", quote(p.ID))
		}
		ruleNames := map[string]int{}
		for _, node := range r.list(rules, "rules") {
			p.Rules = append(p.Rules, r.rule(node, p.ID, ruleNames))
		}
		slices.SortStableFunc(p.Rules, func(a, b *rule) int { return cmp.Compare(b.Priority, a.Priority) })
		policies = append(policies, p)
	}
	return policies
}

func (r *reader) rule(node *yaml.Node, policyID string, taken map[string]int) *rule {
	entry := r.mapping(node, "a rule", ruleKeys...)
	r.require(entry, "name")
	r.require(entry, "condition")
	r.require(entry, "action")
	made := &rule{Name: r.unique(entry.get("name"), taken), Priority: r.integer(entry.get("priority"), 0)}
	made.fullName = policyID + "/" + made.Name
	if action := r.keyword(entry.get("action"), actionNames...); action != "" {
		made.Action = Action(slices.Index(actionNames, action))
		made.Params = r.params(entry, made.Action)
	}
	for i, remark := range remarks {
		made.labels[i] = made.fullName + " " + made.Action.String() + remark
	}
	source, ok := r.scalar(entry.get("condition"))
	if !ok {
		return made
	}
	at := entry.get("condition").node
	compiled, err := compileCondition(source)
	if err != nil {
		r.errorf(at, "condition: %v", err)
	}
	for _, warning := range compiled.warnings {
		r.warnf(at, "%s", warning)
	}
	made.holds = compiled.holds
	made.Condition = compiled.canonical
	made.written = strings.ReplaceAll(source, "\n", " ")
	made.failure = fmt.Errorf("%s:%d: the condition of %s failed: its arithmetic gave no number, as 0/0 and x %% 0 "+
		"do; test the divisor first",
		r.file, at.Line, made.fullName)
	return made
}

func (r *reader) params(owner mapping, action Action) params {
	entry := r.mapping(owner.get("params").node, "params", paramKeys...)
	for _, key := range paramKeys {
		if f := entry.get(key); f.present() && !slices.Contains(paramsOf[action], key) {
			r.errorf(f.node, "action %s takes no %s; remove it or change the action", action, key)
			return params{}
		}
	}
	p := params{
		WaitSeconds: r.duration(entry.get("wait_seconds")),
		Algorithm:   r.keyword(entry.get("algorithm"), fairShape, linearShape),
		Factor:      r.positive(entry.get("factor")),
		MaxAge:      r.duration(entry.get("max_age")),
		Retry:       r.boolean(entry.get("retry"), false),
	}
	fixed := entry.get("wait_seconds").present()
	switch {
	case action == Degrade && !entry.get("max_age").present() && !entry.flawed:
		r.errorf(owner.node, "degrade needs the age of the oldest copy to serve; add params: {max_age: 30s}")
	case fixed && p.Algorithm != "":
		r.errorf(entry.node, "shape has both wait_seconds and algorithm; keep one")
	case p.Factor != 0 && p.Algorithm != linearShape && !entry.flawed &&
		(p.Algorithm != "" || !entry.get("algorithm").present()):
		r.errorf(entry.get("factor").node, "factor belongs to a linear shape; write algorithm: linear or remove it")
	case p.Algorithm == linearShape:
		p.Factor = cmp.Or(p.Factor, 1)
	case action == Shape && !fixed:
		p.Algorithm = fairShape
	}
	return p
}
