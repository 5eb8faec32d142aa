package policy

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"

	"github.com/ratelord/ratelord/internal/provider/pools"
)

// A compiler checks a syntax tree's types and turns it into closures, respelling the tree in its canonical form.
// It keeps the first error; what it returns after one is never run.
type compiler struct {
	err      error
	warnings []string
}

func (c *compiler) fail(format string, args ...any) term {
	if c.err == nil {
		c.err = fmt.Errorf(format, args...)
	}
	return term{}
}

func show(node ast.Node) string { return fmt.Sprintf("%.60s", node.String()) }

func (c *compiler) truth(node *ast.Node) func(*trial) bool {
	t := c.term(node)
	if t.truth == nil && c.err == nil {
		c.fail("%s is %s, not true or false; compare it with something", show(*node), t.kind())
	}
	return t.truth
}

func (c *compiler) number(node *ast.Node) func(*trial) float64 {
	t := c.term(node)
	if (t.number == nil || t.values != nil) && c.err == nil {
		c.fail("%s is %s; use a number here", show(*node), t.kind())
	}
	return t.number
}

func (c *compiler) term(node *ast.Node) term {
	if c.err != nil {
		return term{}
	}
	if name := dottedName(*node); name != "" {
		t, known := names[name]
		if !known {
			return c.fail("unknown name %s; %s", quote(name), suggestName(name))
		}
		*node = &ast.IdentifierNode{Value: name}
		return t
	}
	if value, ok := numberIn(*node); ok {
		return constant(value)
	}
	switch n := (*node).(type) {
	case *ast.BoolNode:
		return truth(func(*trial) bool { return n.Value })
	case *ast.StringNode:
		return words(func(*trial) string { return n.Value }, nil)
	case *ast.UnaryNode:
		return c.unary(n)
	case *ast.BinaryNode:
		// expr reads `not a > b` as `(not a) > b`, which nobody means.
		if not := leadingNot(n); not != nil {
			n.Left, not.Node, *node = not.Node, n, not
			return c.term(node)
		}
		return c.binary(n)
	case *ast.ConditionalNode:
		return c.choice(n)
	}
	return c.fail("%s is not supported; use names, numbers, text, comparisons, arithmetic, and, or and not",
		show(*node))
}

func numberIn(node ast.Node) (float64, bool) {
	switch n := node.(type) {
	case *ast.IntegerNode:
		return float64(n.Value), true
	case *ast.FloatNode:
		return n.Value, true
	}
	return 0, false
}

func isNot(n *ast.UnaryNode) bool { return n.Operator == "not" || n.Operator == "!" }

// leadingNot finds the not of `not a > b`.
func leadingNot(n *ast.BinaryNode) *ast.UnaryNode {
	not, ok := n.Left.(*ast.UnaryNode)
	if !ok || !isNot(not) || slices.Contains([]string{"and", "&&", "or", "||"}, n.Operator) {
		return nil
	}
	return not
}

// isNegatedChain recognises `not a < b < c`, which expr hands over as `not a < b && b < c` with one node for b.
func isNegatedChain(and *ast.BinaryNode) bool {
	first, _ := and.Left.(*ast.BinaryNode)
	second, _ := and.Right.(*ast.BinaryNode)
	return first != nil && second != nil && first.Right == second.Left && leadingNot(first) != nil
}

func (c *compiler) unary(n *ast.UnaryNode) term {
	if isNot(n) {
		n.Operator = "not"
		return negate(c.truth(&n.Node))
	}
	a := c.number(&n.Node)
	if n.Operator == "-" {
		return number(func(t *trial) float64 { return -a(t) })
	}
	return number(a)
}

func negate(a func(*trial) bool) term { return truth(func(t *trial) bool { return !a(t) }) }

var arithmetic = map[string]func(a, b float64) float64{
	"+": func(a, b float64) float64 { return a + b },
	"-": func(a, b float64) float64 { return a - b },
	"*": func(a, b float64) float64 { return a * b },
	"/": func(a, b float64) float64 { return a / b },
	"%": math.Mod, "**": math.Pow, "^": math.Pow,
}

var textTests = map[string]func(s, part string) bool{
	"contains": strings.Contains, "startsWith": strings.HasPrefix, "endsWith": strings.HasSuffix,
}

func (c *compiler) binary(n *ast.BinaryNode) term {
	switch n.Operator {
	case "and", "&&":
		if isNegatedChain(n) {
			return c.fail("not stands before a chain of comparisons; put the chain in parentheses")
		}
		n.Operator = "and"
		a, b := c.truth(&n.Left), c.truth(&n.Right)
		return truth(func(t *trial) bool { return a(t) && b(t) })
	case "or", "||":
		n.Operator = "or"
		a, b := c.truth(&n.Left), c.truth(&n.Right)
		return truth(func(t *trial) bool { return a(t) || b(t) })
	case "==", "!=", "<", "<=", ">", ">=":
		return c.compare(n.Operator, &n.Left, &n.Right)
	case "in":
		return c.member(n)
	case "contains", "startsWith", "endsWith", "matches":
		return c.search(n)
	}
	operate, ok := arithmetic[n.Operator]
	if !ok {
		return c.fail("the operator %s is not supported here; use a comparison or arithmetic", n.Operator)
	}
	a, b := c.number(&n.Left), c.number(&n.Right)
	return number(func(t *trial) float64 { return operate(a(t), b(t)) })
}

func (c *compiler) choice(n *ast.ConditionalNode) term {
	test, a, b := c.truth(&n.Cond), c.term(&n.Exp1), c.term(&n.Exp2)
	switch {
	case a.kind() != b.kind():
		return c.fail("one branch of %s is %s and the other %s; make them alike", show(n), a.kind(), b.kind())
	case a.truth != nil:
		return truth(either(test, a.truth, b.truth))
	case a.number != nil:
		return ranked(either(test, a.number, b.number), a.values...)
	}
	return words(either(test, a.text, b.text), nil)
}

func either[T any](test func(*trial) bool, a, b func(*trial) T) func(*trial) T {
	return func(t *trial) T {
		if test(t) {
			return a(t)
		}
		return b(t)
	}
}

// wordIn reads quoted text, or a bare word that is no name, such as WARNING.
func wordIn(node ast.Node) (word string, ok bool) {
	switch n := node.(type) {
	case *ast.StringNode:
		return n.Value, true
	case *ast.IdentifierNode:
		_, isName := names[dottedName(n)]
		return n.Value, !isName
	}
	return "", false
}

// operand compiles what other is compared with, reading a literal as other's kind of value.
func (c *compiler) operand(node *ast.Node, other term, otherNode ast.Node) term {
	word, isWord := wordIn(*node)
	_, quoted := (*node).(*ast.StringNode)
	value, _ := numberIn(*node)
	switch {
	case isWord && other.values != nil:
		if strings.EqualFold(word, "low") && other.values[0] == "background" {
			word = "background"
		}
		i := indexFold(other.values, word)
		if i < 0 {
			return c.fail("%s is never %s; %s", show(otherNode), quote(word),
				suggest(word, other.values, "it is "+other.kind()))
		}
		*node = &ast.StringNode{Value: other.values[i]}
		return ranked(constant(float64(i)).number, other.values...)
	case quoted && other.fold != nil:
		if _, err := pools.CheckName(word); other.isPool && err != nil {
			return c.fail("%w", err)
		}
		*node = &ast.StringNode{Value: other.fold(word)}
	case other.isFraction && value > 1:
		c.warnings = append(c.warnings,
			fmt.Sprintf("%s runs from 0 to 1; for %g%% write %g", show(otherNode), value, value/100))
	}
	return c.term(node)
}

var mirrored = map[string]string{"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}

func (c *compiler) compare(operator string, left, right *ast.Node) term {
	if _, isWord := wordIn(*left); isWord && names[dottedName(*right)].isComparedWithWords() {
		operator, left, right = mirrored[operator], right, left
	}
	return c.compareWith(c.term(left), *left, operator, right)
}

func (t term) isComparedWithWords() bool { return t.values != nil || t.fold != nil }

func (c *compiler) compareWith(a term, left ast.Node, operator string, right *ast.Node) term {
	b := c.operand(right, a, left)
	equal := operator == "=="
	switch {
	case c.err != nil:
		return term{}
	case a.kind() != b.kind():
		return c.fail("%s is %s but %s is %s; compare like with like", show(left), a.kind(), show(*right), b.kind())
	case a.number != nil:
		return compareNumbers(operator, a.number, b.number)
	case !equal && operator != "!=":
		return c.fail("%s is %s, which has no order; compare it with == or !=", show(left), a.kind())
	case a.truth != nil:
		return equality(equal, a.truth, b.truth)
	}
	return equality(equal, a.text, b.text)
}

func equality[T comparable](equal bool, a, b func(*trial) T) term {
	return truth(func(t *trial) bool { return (a(t) == b(t)) == equal })
}

func compareNumbers(operator string, a, b func(*trial) float64) term {
	ifLess := operator[0] == '<' || operator == "!="
	ifGreater := operator[0] == '>' || operator == "!="
	ifEqual := operator != "!=" && strings.HasSuffix(operator, "=")
	return truth(func(t *trial) bool {
		switch x, y := a(t), b(t); {
		case x < y:
			return ifLess
		case x > y:
			return ifGreater
		case x == y:
			return ifEqual
		}
		t.failed = true // NaN
		return false
	})
}

// member compiles `x in [a, b]` and `x in 1..5`.
func (c *compiler) member(n *ast.BinaryNode) term {
	subject := c.term(&n.Left)
	if span, ok := n.Right.(*ast.BinaryNode); ok && span.Operator == ".." {
		from, to := c.compareWith(subject, n.Left, ">=", &span.Left).truth,
			c.compareWith(subject, n.Left, "<=", &span.Right).truth
		return truth(func(t *trial) bool { return from(t) && to(t) })
	}
	list, ok := n.Right.(*ast.ArrayNode)
	if !ok {
		return c.fail("`in` is followed by %s; write a list such as ['ci', 'dev'], or use contains", show(n.Right))
	}
	var tests []func(*trial) bool
	for i := range list.Nodes {
		tests = append(tests, c.compareWith(subject, n.Left, "==", &list.Nodes[i]).truth)
	}
	return truth(func(t *trial) bool {
		return slices.ContainsFunc(tests, func(test func(*trial) bool) bool { return test(t) })
	})
}

func (c *compiler) search(n *ast.BinaryNode) term {
	subject := c.term(&n.Left)
	if subject.text == nil {
		return c.fail("%s is %s, and %s needs text; compare it with ==", show(n.Left), subject.kind(), n.Operator)
	}
	text := subject.text
	if test, ok := textTests[n.Operator]; ok {
		part := c.operand(&n.Right, words(text, subject.fold), n.Left).text
		if part == nil {
			return c.fail("%s needs text after it; put %s in quotes", n.Operator, show(n.Right))
		}
		return truth(func(t *trial) bool { return test(text(t), part(t)) })
	}
	literal, ok := n.Right.(*ast.StringNode)
	if !ok {
		return c.fail("matches is followed by %s; write a regular expression in quotes", show(n.Right))
	}
	source := literal.Value
	if subject.fold != nil {
		source = "(?i)" + source
	}
	pattern, err := regexp.Compile(source)
	if err != nil {
		return c.fail("%.120s; matches takes a regular expression such as '^ci-.*'", err.Error())
	}
	return truth(func(t *trial) bool { return pattern.MatchString(text(t)) })
}
