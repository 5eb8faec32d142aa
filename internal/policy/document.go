package policy

import (
	"errors"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/util/text"
)

// Limits on a document with its aliases written out.
const (
	maxExpandedBytes = 2 * maxFileBytes
	maxDepth         = 32
)

// document turns the file's bytes into one YAML tree without aliases, or reports why not and returns nil.
func (r *reader) document(data []byte) *yaml.Node {
	if len(data) > maxFileBytes {
		r.errorAt(1, "the file is larger than the limit of 1 MiB; use globs to shorten it")
		return nil
	}
	r.lines = strings.Split(text.Decode(data), "\n")
	for i, line := range r.lines {
		if strings.ContainsFunc(line, func(c rune) bool { return unicode.IsControl(c) && c != '\t' }) {
			r.errorAt(i+1, "the line holds a control character; save the file as plain text in UTF-8")
			return nil
		}
	}
	if line := restoreIndentation(r.lines); line > 0 {
		r.warnings = append(r.warnings, problem{line, "the policies have lost their indentation and were read by " +
			"their keys; indent them, as other YAML tools will refuse the file"})
	}
	var root *yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(strings.Join(r.lines, "\n")))
	for {
		var doc yaml.Node
		err := decoder.Decode(&doc)
		if errors.Is(err, io.EOF) {
			break
		}
		switch {
		case err != nil:
			r.syntaxError(err)
			return nil
		case isBlank(doc.Content[0]): // a stray ---
		case root != nil:
			r.errorf(&doc, "a second YAML document begins here; remove the --- and join the two")
			return nil
		default:
			root = doc.Content[0]
		}
	}
	if root == nil || root.Kind == yaml.MappingNode && len(root.Content) == 0 {
		r.errorAt(1, "the file is empty; write `policies: []` to run without rules, or start from "+
			"`ratelord policy init`")
		return nil
	}
	room := maxExpandedBytes
	if !r.expand(root, &room, 0) {
		return nil
	}
	return root
}

// restoreIndentation repairs a policies section that was copied from a page and lost all its indentation, and returns
// its line, or 0 if there is none. No key occurs at two depths of the section, so there is only one reading.
func restoreIndentation(lines []string) int {
	start := slices.IndexFunc(lines, func(line string) bool { return strings.TrimRight(line, " \t") == "policies:" })
	if start < 0 {
		return 0
	}
	indented := slices.Clone(lines)
	depth, lost := 0, false
	for i := start + 1; i < len(lines); i++ {
		if content := strings.TrimSpace(lines[i]); content == "" || content[0] == '#' {
			continue
		}
		key, _, _ := strings.Cut(strings.ToLower(lines[i]), ":")
		if slices.Contains(sections, key) {
			break
		}
		switch {
		case key == "- id":
			depth = 2
		case key == "- name":
			depth = 6
		case depth == 0 || key == "" || !unicode.IsLetter(rune(key[0])):
			return 0
		case slices.Contains(policyKeys, key):
			depth, lost = 4, true
		case slices.Contains(ruleKeys, key):
			depth = 8
		case slices.Contains(paramKeys, key):
			depth = 10
		default: // a misspelt key: beside the one before it, it gets the best suggestion
			depth += depth % 4
		}
		indented[i] = strings.Repeat(" ", depth) + lines[i]
	}
	if !lost {
		return 0
	}
	copy(lines, indented)
	return start + 1
}

var (
	yamlError     = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)`)
	unknownAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)
)

func (r *reader) syntaxError(err error) {
	parts := yamlError.FindStringSubmatch(err.Error())
	line, _ := strconv.Atoi(parts[1])
	line, message := max(line, 1), parts[2]
	fix := "from this line on, check that brackets and quotes are closed and that each key is indented under its entry"
	tabbed := slices.IndexFunc(r.lines,
		func(l string) bool { return strings.HasPrefix(strings.TrimLeft(l, " "), "\t") })
	switch anchor := unknownAnchor.FindStringSubmatch(message); {
	case anchor != nil:
		line = 1 + max(0, slices.IndexFunc(r.lines, func(l string) bool { return strings.Contains(l, "*"+anchor[1]) }))
		fix = "put a pattern that begins with * in quotes"
	case strings.HasPrefix(r.lines[min(line, len(r.lines))-1], "```"):
		fix = "remove the Markdown fences"
	case strings.Contains(message, "alphabetic or numeric"):
		fix = "put a value that begins with * or & in quotes"
	case tabbed >= 0 && (strings.Contains(message, "tab") || strings.Contains(message, "cannot start any token")):
		line, fix = tabbed+1, "indent with spaces, not tabs"
	case strings.Contains(message, "mapping values"):
		fix = "align the key with the others of its entry, and put a value that holds a colon in quotes"
	}
	r.errorAt(line, "not valid YAML: %.120s; %s", message, fix)
}

// expand replaces aliases by what they stand for, within the limits.
func (r *reader) expand(node *yaml.Node, room *int, depth int) bool {
	if *room -= 1 + len(node.Value); *room < 0 || depth > maxDepth {
		r.errorf(node, "with its aliases written out the file is larger than 2 MiB or deeper than %d "+
			"levels; use fewer aliases", maxDepth)
		return false
	}
	for i, child := range node.Content {
		if child.Kind == yaml.AliasNode {
			node.Content[i] = child.Alias
		}
		if !r.expand(node.Content[i], room, depth+1) {
			return false
		}
	}
	return true
}

func isBlank(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.Tag == "!!null" }
