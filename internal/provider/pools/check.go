package pools

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"

	"github.com/ratelord/ratelord/internal/util/text"
)

// Default is the pool meant by a flag, a budget or an intent that names none.
const Default = "core"

const (
	maxNameBytes   = 256
	nameCharacters = "abcdefghijklmnopqrstuvwxyz0123456789_-"
)

// CheckName checks a name that a user wrote, and puts all but a model's part of it in lower case. Providers keep
// adding pools, so an unknown name is refused only if it is within a slip or two of a known one.
func CheckName(written string) (string, error) {
	name := strings.ToLower(written)
	if _, known := declared.Specs[name]; known {
		return name, nil
	}
	if length := subscriptionWindow(name); length > 0 {
		return OfSubscription(length), nil
	}
	if strings.HasPrefix(name, subscription) {
		return "", fmt.Errorf("unknown pool %.60q; write subscription/5h or subscription/7d", name)
	}
	if strings.Contains(name, "/") {
		return checkModelName(written)
	}
	for _, known := range declared.Names() {
		misspelt := levenshtein.ComputeDistance(name, known) <= min(2, len(known)/2)
		if misspelt || declared.Specs[known].Main && strings.EqualFold(name, declared.Specs[known].Protocol) {
			return "", fmt.Errorf("unknown pool %.60q; did you mean %q?", name, known)
		}
	}
	if name == "" || strings.Trim(name, nameCharacters) != "" {
		return "", fmt.Errorf(
			"%.60q is not the name of a pool; write one such as core, search, graphql or MODEL/output_tokens", name)
	}
	return name, nil
}

func checkModelName(name string) (string, error) {
	spec := Models{}.Spec(name)
	if spec.Model == "" || len(name) > maxNameBytes || strings.ContainsFunc(spec.Model, isInNoModel) {
		return "", fmt.Errorf("%.60q names no model; write one as in claude-sonnet-4-5/output_tokens", name)
	}
	written, _, _ := strings.Cut(string(spec.Unit), ":")
	unit := strings.ToLower(written)
	if !slices.Contains(modelUnits, unit) {
		return "", fmt.Errorf("unknown pool %.60q; %s", name, suggestUnit(unit, "after the model write"))
	}
	return OfModel(spec.Model, Unit(unit)+spec.Unit[len(written):]), nil
}

func isInNoModel(c rune) bool { return strings.ContainsRune("*?, ", c) || !unicode.IsGraphic(c) }

// CheckPattern checks a pool's name or a glob over pools, and puts it in lower case.
func CheckPattern(pattern string) (string, error) {
	pattern = strings.ToLower(pattern)
	if text.Glob(pattern).Literal() {
		return CheckName(pattern)
	}
	unit, _, _ := strings.Cut(string(Models{}.Spec(pattern).Unit), ":")
	endsInUnit := strings.Contains(pattern, "/") && !strings.Contains(unit, "*")
	if endsInUnit && subscriptionWindow(subscription+unit) == 0 &&
		!slices.ContainsFunc(modelUnits, text.Glob(unit).Matches) {
		return "", fmt.Errorf("%.60q matches no pool; %s", pattern, suggestUnit(unit, "end it in"))
	}
	return pattern, nil
}

func suggestUnit(unit, otherwise string) string {
	if near := text.Closest(unit, modelUnits); near != "" {
		return fmt.Sprintf("did you mean %q?", near)
	}
	return otherwise + " one of " + strings.Join(modelUnits, ", ")
}
