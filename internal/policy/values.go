package policy

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"gopkg.in/yaml.v3"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	maxNameBytes = 256
	maxNumber    = 1e9
	maxDuration  = 7 * 24 * time.Hour
	curlyQuotes  = "‘’“”„"
)

// scalar reads a single value, trimmed and not empty. ok is false if it is absent or was reported as wrong.
func (r *reader) scalar(f field) (value string, ok bool) {
	if !f.present() {
		return "", false
	}
	value = strings.TrimSpace(f.node.Value)
	switch {
	case f.node.Kind != yaml.ScalarNode:
		r.errorf(f.node, "%s is %s; write a single value, in quotes if it holds a colon or brackets", f.key,
			describe(f.node))
	case r.tagged(f.node):
		r.errorf(f.node, "%s begins with !, which YAML takes for a tag; put the value in quotes", f.key)
	case value == "" || isBlank(f.node):
		r.errorf(f.node, "%s is empty; give it a value", f.key)
	case strings.ContainsRune(value, utf8.RuneError):
		r.errorf(f.node, "%s %s is not in UTF-8; save the file as UTF-8", f.key, quote(value))
	case strings.TrimLeft(value, curlyQuotes) != value:
		r.errorf(f.node, "%s is in curly quotes; use straight ones", f.key)
	default:
		return value, true
	}
	return "", false
}

// tagged catches `condition: ! request.is_write`, from which YAML drops the ! without a trace in the tree.
func (r *reader) tagged(node *yaml.Node) bool {
	if node.Style&yaml.TaggedStyle != 0 {
		return !strings.HasPrefix(node.Tag, "!!")
	}
	if r.bangs == nil {
		r.bangs = map[[2]int]bool{}
		for i, line := range r.lines {
			for column, c := range []rune(line) {
				if c == '!' {
					r.bangs[[2]int{i + 1, column + 1}] = true
				}
			}
		}
	}
	return r.bangs[[2]int{node.Line, node.Column}]
}

// name reads text that may end up in headers and terminals.
func (r *reader) name(f field) string {
	value, ok := r.scalar(f)
	if ok && (len(value) > maxNameBytes || strings.ContainsFunc(value, isInvisible)) {
		r.errorf(f.node, "%s is %s; write one line of at most %d bytes, without control characters", f.key,
			quote(value), maxNameBytes)
		return ""
	}
	return value
}

// isInvisible excepts the joiners, which emoji and some scripts need.
func isInvisible(c rune) bool { return !unicode.IsGraphic(c) && !unicode.Is(unicode.Join_Control, c) }

// unique reads a name that no other entry has. taken holds the line of each so far.
func (r *reader) unique(f field, taken map[string]int) string {
	name := r.name(f)
	if line, repeated := taken[name]; repeated {
		r.errorf(f.node, "duplicate %s %s, first on line %d; rename or remove one", f.key, quote(name), line)
	} else if name != "" {
		taken[name] = f.node.Line
	}
	return name
}

func (r *reader) pool(f field) string { return r.checked(f, pools.CheckName) }

func (r *reader) poolPattern(f field) text.Glob { return text.Glob(r.checked(f, pools.CheckPattern)) }

func (r *reader) checked(f field, check func(string) (string, error)) string {
	written := r.name(f)
	if written == "" {
		return ""
	}
	name, err := check(written)
	if err != nil {
		r.errorf(f.node, "%v", err)
	}
	return name
}

// keyword reads one of the known words in any letter case; "" if there is none.
func (r *reader) keyword(f field, known ...string) string {
	word, ok := r.scalar(f)
	if !ok {
		return ""
	}
	if i := indexFold(known, word); i >= 0 {
		return known[i]
	}
	r.errorf(f.node, "unknown %s %s; %s", f.key, quote(word),
		suggest(word, known, "use one of "+strings.Join(known, ", ")))
	return ""
}

func (r *reader) boolean(f field, fallback bool) bool {
	word, ok := r.scalar(f)
	switch word = strings.ToLower(word); {
	case slices.Contains([]string{"true", "yes", "on"}, word):
		return true
	case slices.Contains([]string{"false", "no", "off"}, word):
		return false
	case ok:
		r.errorf(f.node, "%s is %s; write true or false", f.key, quote(word))
	}
	return fallback
}

func parseNumber(written string) (float64, bool) {
	value, err := strconv.ParseFloat(strings.ReplaceAll(strings.TrimSpace(written), "_", ""), 64)
	return value, err == nil && math.Abs(value) <= maxNumber
}

// parseWhole refuses 1.000, which is a thousand in much of the world.
func parseWhole(written string) (float64, bool) {
	value, ok := parseNumber(written)
	_, decimals, _ := strings.Cut(written, ".")
	return value, ok && value == math.Trunc(value) && decimals != "000"
}

func (r *reader) integer(f field, fallback int) int {
	written, ok := r.scalar(f)
	if !ok {
		return fallback
	}
	value, ok := parseWhole(written)
	if !ok {
		r.errorf(f.node, "%s is %s; write a whole number up to a billion, without separators", f.key, quote(written))
		return fallback
	}
	return int(value)
}

func (r *reader) positive(f field) float64 {
	written, ok := r.scalar(f)
	if !ok {
		return 0
	}
	value, ok := parseNumber(written)
	if !ok || value <= 0 {
		r.errorf(f.node, "%s is %s; write a number above 0 and up to a billion, such as 2 or 0.5", f.key,
			quote(written))
		return 0
	}
	return value
}

// ParseDuration reads 90s or 24h as Go does, and days too, as in 7d.
func ParseDuration(written string) (time.Duration, error) {
	written = strings.ToLower(strings.ReplaceAll(written, " ", ""))
	if digits, ok := strings.CutSuffix(written, "d"); ok {
		if days, ok := parseNumber(digits); ok && math.Abs(days) < 10000 {
			return time.Duration(days * float64(24*time.Hour)), nil
		}
	}
	return time.ParseDuration(written)
}

// duration reads 30, 30s or 2m, as seconds.
func (r *reader) duration(f field) float64 {
	written, ok := r.scalar(f)
	if !ok {
		return 0
	}
	value, ok := parseNumber(written)
	if !ok {
		d, err := ParseDuration(written)
		value, ok = d.Seconds(), err == nil
	}
	if !ok || value <= 0 || value > maxDuration.Seconds() {
		r.errorf(f.node, "%s is %s; write a time above 0 and up to a week, such as 1.5, 30s or 2m", f.key,
			quote(written))
		return 0
	}
	return value
}
