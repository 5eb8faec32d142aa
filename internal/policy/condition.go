package policy

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/parser/lexer"
)

const maxConditionBytes = 8192

// A condition is parsed by expr and compiled here to closures. expr's own machine takes 150 to 400 ns and up to three
// allocations for each, more than the request path can spare.
type condition struct {
	holds func(*trial) bool
	// canonical is equal for conditions that differ only in spacing, quotes and letter case.
	canonical string
	warnings  []string
}

func compileCondition(source string) (condition, error) {
	if len(source) > maxConditionBytes {
		return condition{}, fmt.Errorf("it is longer than %d bytes; split it into several rules", maxConditionBytes)
	}
	tree, err := parser.Parse(lowerKeywords(source))
	if err != nil {
		return condition{}, explainSyntax(source, err)
	}
	var c compiler
	holds := c.truth(&tree.Node)
	if c.err != nil {
		return condition{}, c.err
	}
	return condition{holds: holds, canonical: tree.Node.String(), warnings: c.warnings}, nil
}

var keywords = []string{"and", "or", "not", "in", "true", "false", "contains", "matches", "startsWith", "endsWith"}

// lowerKeywords respells AND, Or, TRUE and the like as expr wants them, leaving strings and columns as they are.
func lowerKeywords(source string) string {
	tokens, err := lexer.Lex(file.NewSource(source))
	if err != nil {
		return source // the parser reports it
	}
	runes := []rune(source)
	for i, token := range tokens {
		if token.Kind != lexer.Identifier || i > 0 && tokens[i-1].Is(lexer.Operator, ".") {
			continue
		}
		if k := indexFold(keywords, token.Value); k >= 0 && token.To <= len(runes) &&
			string(runes[token.From:token.To]) == token.Value {
			copy(runes[token.From:token.To], []rune(keywords[k]))
		}
	}
	return string(runes)
}

func explainSyntax(source string, err error) error {
	at, ok := errors.AsType[*file.Error](err)
	if !ok {
		return err
	}
	fix := "write comparisons joined by and/or, such as pool.utilization > 0.5 and role == 'ci'"
	switch {
	case strings.Contains(at.Message, `"="`):
		fix = "compare with ==, !=, <= or >="
	case strings.ContainsAny(source, curlyQuotes):
		fix = "use straight quotes"
	case strings.Contains(at.Message, "not terminated"):
		fix = "close the quote"
	case strings.Contains(source, "%"):
		fix = "write a number without %, such as pool.utilization > 0.5 or pool.remaining_percent < 50"
	}
	return fmt.Errorf("%.100s at column %d; %s", at.Message, at.Column+1, fix)
}

// A term is a compiled part of a condition. Exactly one of its three functions is set, which is its type.
type term struct {
	truth  func(*trial) bool
	number func(*trial) float64
	text   func(*trial) string

	// values, least first, makes number an index into them.
	values []string
	// isFraction marks a number from 0 to 1.
	isFraction bool
	// fold puts the text that this is compared with in the same letter case.
	fold   func(string) string
	isPool bool
}

func truth(f func(*trial) bool) term       { return term{truth: f} }
func number(f func(*trial) float64) term   { return term{number: f} }
func fraction(f func(*trial) float64) term { return term{number: f, isFraction: true} }
func constant(v float64) term              { return number(func(*trial) float64 { return v }) }

func ranked(f func(*trial) float64, values ...string) term { return term{number: f, values: values} }

func words(f func(*trial) string, fold func(string) string) term { return term{text: f, fold: fold} }

func (t term) kind() string {
	switch {
	case t.truth != nil:
		return "true or false"
	case t.values != nil:
		return "one of " + strings.Join(t.values, ", ")
	case t.number != nil:
		return "a number"
	}
	return "text"
}

// dottedName spells a name such as pool.remaining in lower case, or gives "" if the node is something else.
func dottedName(node ast.Node) string {
	switch n := node.(type) {
	case *ast.IdentifierNode:
		return strings.ToLower(n.Value)
	case *ast.MemberNode:
		if property, ok := n.Property.(*ast.StringNode); ok {
			if parent := dottedName(n.Node); parent != "" {
				return parent + "." + strings.ToLower(property.Value)
			}
		}
	}
	return ""
}

// suggestName finds what an unknown name may have meant: a name with that ending, a near one, or its group's members.
func suggestName(name string) string {
	known := sortedKeys(names)
	group, _, _ := strings.Cut(name, ".")
	ending := "." + name[strings.LastIndex(name, ".")+1:]
	if i := slices.IndexFunc(known, func(k string) bool { return strings.HasSuffix(k, ending) }); i >= 0 &&
		group == name {
		return fmt.Sprintf("did you mean %q?", known[i])
	}
	otherwise := "put text in quotes; `ratelord policy check --help` lists the names"
	members := slices.DeleteFunc(slices.Clone(known), func(k string) bool { return !strings.HasPrefix(k, group+".") })
	if len(members) > 0 {
		known, otherwise = members, "use one of "+strings.Join(members, ", ")
	}
	return suggest(name, known, otherwise)
}

// Names lists all that a condition can mention.
func Names() []string { return sortedKeys(names) }
