package policy

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/util/text"
)

// maxProblems is how many errors, and how many warnings, are shown.
const maxProblems = 20

// A reader walks a YAML tree and gathers every mistake with its line. Its methods take an absent node as an absent
// setting, and carry on with a default after a mistake.
type reader struct {
	file             string
	lines            []string
	errors, warnings []problem
	// bangs holds the line and column of each exclamation mark.
	bangs map[[2]int]bool
}

type problem struct {
	line    int
	message string
}

func (r *reader) errorAt(line int, format string, args ...any) {
	r.errors = append(r.errors, problem{line, fmt.Sprintf(format, args...)})
}

func (r *reader) errorf(at *yaml.Node, format string, args ...any) {
	r.errorAt(at.Line, format, args...)
}

func (r *reader) warnf(at *yaml.Node, format string, args ...any) {
	r.warnings = append(r.warnings, problem{at.Line, fmt.Sprintf(format, args...)})
}

func (r *reader) render(problems []problem) []string {
	slices.SortStableFunc(problems, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	problems = slices.Compact(problems) // an alias repeats its mistakes
	var lines []string
	for i, p := range problems {
		if i == maxProblems {
			p.message = fmt.Sprintf("and %d more from here on", len(problems)-i)
		} else if i > maxProblems {
			break
		}
		lines = append(lines, fmt.Sprintf("%s:%d: %s", r.file, p.line, text.Printable(p.message)))
	}
	return lines
}

func (r *reader) err() error {
	if len(r.errors) == 0 {
		return nil
	}
	return errors.New(strings.Join(r.render(r.errors), "\n"))
}

// A field is a value with its key, for messages. node is nil if the key is absent.
type field struct {
	key  string
	node *yaml.Node
}

func (f field) present() bool { return f.node != nil }

type mapping struct {
	node   *yaml.Node
	what   string
	values map[string]*yaml.Node
	// flawed says that a mistake was reported which may be why a key is missing.
	flawed bool
}

func (m mapping) get(key string) field { return field{key, m.values[key]} }

type pair struct{ key, value *yaml.Node }

func plainKey(key *yaml.Node) string {
	return strings.ReplaceAll(strings.ToLower(strings.TrimSpace(key.Value)), "-", "_")
}

// pairs lists a mapping's entries, and after them those that it merges in with <<.
func (r *reader) pairs(node *yaml.Node) []pair {
	var own, merged []pair
	seen := map[string]int{}
	for i := 0; i < len(node.Content); i += 2 {
		key, value := node.Content[i], node.Content[i+1]
		if key.Tag == "!!merge" {
			merged = append(merged, r.merged(value)...)
		} else if line, repeated := seen[plainKey(key)]; repeated {
			r.errorf(key, "duplicate key %s, first on line %d; keep one, or begin a new entry with a dash",
				quote(key.Value), line)
		} else {
			seen[plainKey(key)] = key.Line
			own = append(own, pair{key, value})
		}
	}
	for _, p := range merged {
		if _, overridden := seen[plainKey(p.key)]; !overridden {
			seen[plainKey(p.key)] = p.key.Line
			own = append(own, p)
		}
	}
	return own
}

func (r *reader) merged(node *yaml.Node) (pairs []pair) {
	switch node.Kind {
	case yaml.MappingNode:
		return r.pairs(node)
	case yaml.SequenceNode:
		for _, item := range node.Content {
			pairs = append(pairs, r.merged(item)...)
		}
	default:
		r.errorf(node, "<< merges keys and values; follow it with an alias such as *defaults")
	}
	return pairs
}

func (r *reader) mapping(node *yaml.Node, what string, keys ...string) mapping {
	m := mapping{node: node, what: what, values: map[string]*yaml.Node{}}
	if node == nil {
		return m
	}
	allowed := strings.Join(keys, ", ")
	if node.Kind != yaml.MappingNode {
		r.errorf(node, "%s is %s; write `key: value` pairs from %s", what, describe(node), allowed)
		m.flawed = true
		return m
	}
	for _, p := range r.pairs(node) {
		key := plainKey(p.key)
		switch {
		case !slices.Contains(keys, key):
			r.errorf(p.key, "unknown key %s in %s; %s", quote(p.key.Value), what, suggestKey(key, keys))
			m.flawed = true
		case isBlank(p.value) && key == "policies":
			r.errorf(p.key, "policies has nothing after it; add a policy, or write `policies: []` to run without rules")
		case isBlank(p.value):
			r.errorf(p.key, "%s has nothing after it; give it a value or remove it", key)
			m.flawed = true
		default:
			m.values[key] = p.value
		}
	}
	return m
}

func suggestKey(key string, allowed []string) string {
	before, _, glued := strings.Cut(key, ":")
	switch near := text.Closest(key, allowed); {
	case glued && slices.Contains(allowed, before):
		return "put a space after the colon"
	case near == "" && slices.Contains(paramKeys, key):
		return "it belongs under a rule's params"
	case near == "" && slices.Contains(sections, key):
		return "it begins a section, so remove its indentation"
	case near == "" && slices.Contains(allowed, "policies") &&
		slices.Contains(slices.Concat(policyKeys, ruleKeys), key):
		return "indent it under the entry that it belongs to"
	}
	return suggest(key, allowed, "use one of "+strings.Join(allowed, ", "))
}

// require reports a mapping that has none of the keys.
func (r *reader) require(m mapping, anyOf ...string) {
	if !m.flawed && !slices.ContainsFunc(anyOf, func(key string) bool { return m.get(key).present() }) {
		r.errorf(m.node, "%s has no %s; add `%s: ...`", m.what, strings.Join(anyOf, " or "), anyOf[0])
	}
}

func (r *reader) list(node *yaml.Node, what string) []*yaml.Node {
	if node == nil {
		return nil
	}
	if node.Kind != yaml.SequenceNode {
		r.errorf(node, "%s is %s, not a list; begin each entry with a dash and a space", what, describe(node))
		return nil
	}
	return node.Content
}

// oneOrMore reads a list that is not empty, taking a single value as a list of one.
func (r *reader) oneOrMore(f field) []field {
	if !f.present() {
		return nil
	}
	if f.node.Kind != yaml.SequenceNode {
		return []field{f}
	}
	if len(f.node.Content) == 0 {
		r.errorf(f.node, "%s is an empty list; add to it or remove it", f.key)
	}
	var items []field
	for _, node := range f.node.Content {
		items = append(items, field{f.key, node})
	}
	return items
}

func describe(node *yaml.Node) string {
	switch {
	case node.Kind == yaml.MappingNode:
		return "a set of keys"
	case node.Kind == yaml.SequenceNode:
		return "a list"
	case isBlank(node):
		return "empty"
	}
	return quote(node.Value)
}

func quote(s string) string { return fmt.Sprintf("%.60q", s) }

// suggest names the known word nearest to a misspelt one, or gives the other advice.
func suggest(word string, known []string, otherwise string) string {
	if near := text.Closest(word, known); near != "" {
		return fmt.Sprintf("did you mean %q?", near)
	}
	return otherwise
}

func indexFold(list []string, word string) int {
	return slices.IndexFunc(list, func(item string) bool { return strings.EqualFold(item, word) })
}

func sortedKeys[V any](m map[string]V) []string { return slices.Sorted(maps.Keys(m)) }
