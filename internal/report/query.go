// Package report answers questions from the ledger: what happened, who spent what, and why a verdict fell.
// A mistake in a question is an *api.Error, and comes before anything is written.
package report

import (
	"maps"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// params reads a query's parameters, and keeps the first mistake. An empty value counts as absent.
type params struct {
	values url.Values
	err    error
}

func newParams(values url.Values, known ...string) *params {
	p := &params{values: values}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if !slices.Contains(known, name) {
			p.refuseChoice("parameter", name, known)
		} else if len(values[name]) > 1 && name != "type" {
			p.refuse("%s is given more than once", name)
		}
	}
	return p
}

func (p *params) refuse(format string, args ...any) {
	if p.err == nil {
		p.err = api.Errorf(http.StatusBadRequest, format, args...)
	}
}

func (p *params) refuseChoice(name, value string, known []string) {
	if near := text.Closest(value[:min(len(value), 100)], known); near != "" {
		p.refuse("%s %.40q is unknown: did you mean %s?", name, value, near)
	} else {
		p.refuse("%s %.40q is not one of %s", name, value, strings.Join(known, ", "))
	}
}

func (p *params) number(name string, absent, least, most uint64) uint64 {
	value := p.values.Get(name)
	if value == "" {
		return absent
	}
	n, err := strconv.ParseUint(value, 10, 64)
	if most == math.MaxUint64 && err != nil {
		p.refuse("%s %.40q is not a whole number of %d or more", name, value, least)
	} else if err != nil || n < least || n > most {
		p.refuse("%s %.40q is not a whole number from %d to %d", name, value, least, most)
	}
	return n
}

func (p *params) flag(name string) bool {
	value := p.values.Get(name)
	on, err := strconv.ParseBool(value)
	if err != nil && value != "" {
		p.refuse("%s %.40q is not 1 or 0", name, value)
	}
	return on
}

func (p *params) types() (types event.Type) {
	for name := range strings.SplitSeq(strings.Join(p.values["type"], ","), ",") {
		name = strings.ToLower(strings.TrimSpace(name))
		t, ok := event.ParseType(name)
		if !ok && name != "" {
			p.refuseChoice("type", name, event.TypeNames())
		}
		types |= t
	}
	return types
}

// period reads since and until. An absent one is the zero time.
func (p *params) period(now time.Time) (since, until time.Time) {
	read := func(name string) time.Time {
		value := strings.TrimSpace(p.values.Get(name))
		t, ok := parseMoment(value, now)
		if !ok && value != "" {
			p.refuse("%s %.40q is neither a time ago, such as 90m or 7d, nor a time, such as 2026-01-31 "+
				"or 2026-01-31T09:00:00Z", name, value)
		}
		return t
	}
	since, until = read("since"), read("until")
	if !until.IsZero() && !since.Before(until) {
		p.refuse("since (%s) must be earlier than until (%s)", since.Format(time.RFC3339), until.Format(time.RFC3339))
	}
	return since, until
}

// parseMoment reads a time, local unless it names a zone, or a time ago.
func parseMoment(value string, now time.Time) (time.Time, bool) {
	if ago, ok := parseDuration(value); ok {
		return now.Add(-ago), true
	}
	if len(value) > len(time.DateOnly) && value[len(time.DateOnly)] == ' ' {
		value = strings.Replace(value, " ", "T", 1)
	}
	value = strings.Replace(value, " ", "+", 1) // the + of a zone, typed into a URL as it stands
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05", "2006-01-02T15:04", time.DateOnly} {
		if t, err := time.ParseInLocation(layout, value, now.Location()); err == nil {
			return t, true
		}
	}
	return time.Time{}, false
}

// parseDuration adds days, as in 7d and 1d12h, to time.ParseDuration.
func parseDuration(value string) (time.Duration, bool) {
	const most = 100 * 365 * 24 * time.Hour
	var total time.Duration
	if days, rest, found := strings.Cut(value, "d"); found {
		hours, err := time.ParseDuration(days + "h")
		if err != nil || hours < 0 || hours > most/24 || strings.Trim(days, "0123456789.") != "" {
			return 0, false
		}
		if total, value = 24*hours, rest; rest == "" {
			return total, true
		}
	}
	d, err := time.ParseDuration(value)
	return total + d, err == nil && d >= 0 && d <= most
}
