package generic

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
)

const (
	// maxShown bounds the limits taken from one answer.
	maxShown    = 8
	maxNameSize = 48

	// Shopify states neither a role nor a reset. Its buckets all fill in about the same time.
	shopifyHeader = "X-Shopify-Shop-Api-Call-Limit"
	shopifyFill   = 20 * time.Second
)

// shown is one limit, as an answer's headers give it.
type shown struct {
	// name is "" unless the answer gives one.
	name string
	// limit is 0 if it is not given.
	limit, remaining float64
	reset            reset
	// length is that of the window; 0 if it is not given.
	length time.Duration
}

// A role is what a header says of its limit.
type role uint8

const (
	limitRole role = iota
	remainingRole
	resetRole
	resetAfterRole
	observedRole
	periodRole
	periodMillisRole
	policyRole
	labelRole
	roleCount
)

var roleWords = map[string]role{
	"limit": limitRole, "max": limitRole, "remaining": remainingRole, "reset": resetRole, "observed": observedRole,
	"period": periodRole, "interval": periodRole, "window": periodRole, "policy": policyRole,
	"name": labelRole, "bucket": labelRole, "resource": labelRole,
}

// lengthWords give the window of a limit that has one of them in its name.
var lengthWords = map[string]time.Duration{
	"second": time.Second, "secondly": time.Second, "minute": time.Minute, "hour": time.Hour, "hourly": time.Hour,
	"day": day, "daily": day, "month": 30 * day,
}

// A family is the headers whose names differ only in their role.
type family struct {
	name   string
	length time.Duration
	values [roleCount]string
	// header is one of them, to name if they make no sense.
	header string
}

// readHeaders returns the limits that an answer shows, and a header of each that makes no sense. date is the
// provider's time.
func readHeaders(h http.Header, date time.Time) (found []shown, senseless []string) {
	families := familiesIn(h)
	for _, key := range slices.Sorted(maps.Keys(families)) {
		f := families[key]
		limits, ok := f.read(date)
		if !ok || slices.ContainsFunc(limits, shown.isSenseless) {
			senseless = append(senseless, f.header)
			continue
		}
		for _, s := range limits {
			found = merge(found, s)
		}
	}
	if used, size, ok := strings.Cut(h.Get(shopifyHeader), "/"); ok {
		limit, _ := number(size)
		if spent, ok := number(used); ok && limit > 0 {
			found = merge(found, shown{limit: limit, remaining: max(0, limit-spent), length: shopifyFill})
		}
	}
	return found, senseless
}

func (s shown) isSenseless() bool { return s.limit > 0 && s.remaining > s.limit }

func familiesIn(h http.Header) map[string]*family {
	families := map[string]*family{}
	for header, values := range h {
		if !strings.Contains(header, "imit") {
			continue
		}
		spelt := strings.ReplaceAll(strings.ToLower(header), "_", "-")
		vendor, rest, found := strings.Cut(strings.Replace(spelt, "rate-limit", "ratelimit", 1), "ratelimit")
		if !found || strings.Contains(rest, "concurren") {
			continue
		}
		role, words := roleOf(rest)
		name := poolName(strings.Join(words, "_"))
		f := families[vendor+" "+name]
		if f == nil {
			f = &family{name: name, header: header}
			families[vendor+" "+name] = f
		}
		for _, word := range words {
			f.length = max(f.length, lengthWords[word])
		}
		f.header = min(f.header, header)
		f.values[role] = strings.Join(values, ",")
	}
	return families
}

// roleOf reads what follows "ratelimit" in a header's name. The words that do not give the role name the limit.
func roleOf(rest string) (found role, name []string) {
	for word := range strings.FieldsFuncSeq(rest, func(c rune) bool { return c == '-' }) {
		role, isRole := roleWords[word]
		switch {
		case word == "after" && found == resetRole:
			found = resetAfterRole
		case (word == "milliseconds" || word == "ms") && found == periodRole:
			found = periodMillisRole
		case word == "seconds" && found != limitRole:
		case isRole:
			found = max(found, role)
		default:
			name = append(name, word)
		}
	}
	return found, name
}

// read reports false if the headers make no sense. Those that say nothing of what remains give no limit.
func (f *family) read(date time.Time) ([]shown, bool) {
	policies := items(f.values[policyRole])
	switch state := items(f.values[limitRole]); {
	case f.values[remainingRole] != "":
		return f.readLists(append(policies, state...), date)
	case slices.ContainsFunc(state, func(i item) bool { return i.params["r"] != "" }):
		return readDraft8(state, policies, date)
	case strings.Contains(f.values[limitRole], "remaining="):
		draft7 := family{name: f.name}
		for _, i := range state {
			key, value, _ := strings.Cut(i.value, "=")
			if role, known := roleWords[strings.TrimSpace(key)]; known {
				draft7.values[role] = value
			}
		}
		return draft7.readLists(policies, date)
	}
	return nil, true
}

// readLists reads a header for each role. Each is a list if there are several windows.
func (f *family) readLists(policies []item, date time.Time) (found []shown, ok bool) {
	limits, remainders := items(f.values[limitRole]), items(f.values[remainingRole])
	resets := splitResets(cmp.Or(f.values[resetAfterRole], f.values[resetRole]))
	for i, remaining := range remainders {
		s := shown{name: cmp.Or(f.name, poolName(f.values[labelRole])), length: f.statedLength()}
		if s.remaining, ok = number(remaining.value); !ok {
			return nil, false
		}
		if i < len(limits) {
			if s.limit, ok = number(limits[i].value); !ok || s.limit < 1 {
				return nil, false
			}
		}
		if i < len(resets) {
			if s.reset, ok = readReset(resets[i], date); !ok {
				return nil, false
			}
		}
		lengths := s.takeLength(policies)
		if lengths > 1 && s.length > 0 { // the headers show now one window and now another, or all of them
			s.name = poolName(s.name + " " + policy.Rate{Calls: s.limit, Period: s.length}.String())
		}
		// GitLab rescales its limit to a minute. What it has observed goes on rising once nothing remains.
		if observed, ok := number(f.values[observedRole]); ok {
			s.limit = 0
			if s.remaining > 0 {
				s.limit = observed + s.remaining
			}
		}
		found = append(found, s)
	}
	return found, true
}

func (f *family) statedLength() time.Duration {
	return cmp.Or(length(f.values[periodRole], time.Second), length(f.values[periodMillisRole], time.Millisecond),
		f.length)
}

// takeLength finds the window among policies such as 100;w=60, and returns how many different ones there are.
func (s *shown) takeLength(policies []item) int {
	lengths := map[time.Duration]bool{}
	for _, p := range policies {
		window := length(p.params["w"], time.Second)
		if quota, _ := number(p.value); window > 0 {
			lengths[window] = true
			if quota == s.limit {
				s.length = window
			}
		}
	}
	return len(lengths)
}

// readDraft8 reads "name";r=2;t=4 and joins it to "name";q=3;w=4.
func readDraft8(states, policies []item, date time.Time) (found []shown, ok bool) {
	for _, state := range states {
		s := shown{name: poolName(state.value)}
		if s.remaining, ok = number(state.params["r"]); !ok {
			return nil, false
		}
		if t, given := state.params["t"]; given {
			if s.reset, ok = readReset(t, date); !ok {
				return nil, false
			}
		}
		unit := ""
		for _, p := range policies {
			// Hugging Face puts the name second.
			if _, second := p.params[state.value]; p.value == state.value || second {
				s.limit, _ = number(p.params["q"])
				s.length = length(p.params["w"], time.Second)
				unit = p.params["qu"]
			}
		}
		if unit == "" || strings.HasPrefix(unit, "request") {
			found = append(found, s)
		}
	}
	return found, true
}

// merge adds a limit, unless it is one of the others in another spelling. Of two with one name the tighter stays.
func merge(all []shown, s shown) []shown {
	for i := range all {
		other := &all[i]
		alike := other.limit == s.limit && other.remaining == s.remaining
		switch {
		case alike && (other.name == s.name || other.name == "" || s.name == ""):
			other.name = cmp.Or(other.name, s.name)
			other.length = cmp.Or(other.length, s.length)
			if other.reset.step == 0 || other.reset.absolute && s.reset.step > 0 {
				other.reset = s.reset
			}
			return all
		case other.name == s.name:
			if s.remaining < other.remaining {
				*other = s
			}
			return all
		}
	}
	if len(all) == maxShown {
		return all
	}
	return append(all, s)
}

// poolName makes someone else's text a name that a policy file can write.
func poolName(text string) string {
	words := strings.FieldsFunc(strings.ToLower(text), func(c rune) bool {
		return (c < 'a' || c > 'z') && (c < '0' || c > '9') && c != '-'
	})
	name := strings.Join(words, "_")
	return name[:min(len(name), maxNameSize)]
}
