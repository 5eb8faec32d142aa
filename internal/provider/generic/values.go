package generic

import (
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	day = 24 * time.Hour
	// longestWindow bounds what is believed of any wait or window.
	longestWindow = 35 * day
	// pastReset is how long ago a reset may be that was rounded down, or delayed on its way.
	pastReset = 5 * time.Second
	maxNumber = 1e15
	maxItems  = 16

	// A number below the first is a count of seconds. From it on it is a time in seconds, and then in milliseconds.
	epochSeconds, epochMillis = 1e9, 1e12
)

// An item is a member of a list, as in "burst";q=100;w=60. Real headers stray too far from RFC 9651 for its parsers.
type item struct {
	value  string
	params map[string]string
}

func items(list string) (all []item) {
	unquote := func(s string) string { return strings.Trim(s, " \t\"") }
	for member := range strings.SplitSeq(list, ",") {
		parts := strings.Split(member, ";")
		i := item{value: unquote(parts[0]), params: map[string]string{}}
		for _, param := range parts[1:] {
			key, value, _ := strings.Cut(param, "=")
			i.params[unquote(key)] = unquote(value)
		}
		if i.value != "" && len(all) < maxItems {
			all = append(all, i)
		}
	}
	return all
}

func number(text string) (float64, bool) {
	value, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || !(value >= 0 && value <= maxNumber) {
		return 0, false
	}
	return value, true
}

// length reads a window's, and returns 0 if that makes no sense.
func length(text string, unit time.Duration) time.Duration {
	value, _ := number(text)
	if value *= float64(unit); value < float64(time.Second) || value > float64(longestWindow) {
		return 0
	}
	return time.Duration(value)
}

// A reset is when a limit is renewed. The zero value is none.
type reset struct {
	in time.Duration
	// step is what it was rounded to.
	step time.Duration
	// absolute says that it was given as a time.
	absolute bool
}

var dateLayouts = []string{time.RFC3339, "2006-01-02T15:04Z07:00", time.RFC1123, time.RFC1123Z, time.DateTime}

// splitResets allows for the comma in an HTTP date.
func splitResets(list string) []string {
	if list == "" {
		return nil
	}
	if strings.Contains(list, ":") {
		return []string{list}
	}
	return strings.Split(list, ",")
}

// readReset tells a reset by its shape. date is the provider's time.
func readReset(text string, date time.Time) (r reset, ok bool) {
	text = strings.TrimSpace(text)
	r = reset{step: time.Second}
	if strings.Contains(text, ".") || strings.HasSuffix(text, "ms") {
		r.step = time.Millisecond
	}
	seconds, isNumber := number(text)
	if !isNumber {
		seconds, ok = readTime(text)
	}
	if seconds >= epochMillis {
		seconds /= 1e3
		r.step = time.Millisecond
	}
	if seconds >= epochSeconds {
		seconds -= float64(date.UnixMicro()) / 1e6
		r.absolute = true
	}
	if !isNumber && !ok || seconds < -pastReset.Seconds() || seconds > longestWindow.Seconds() {
		return reset{}, false
	}
	r.in = time.Duration(seconds * float64(time.Second))
	return r, true
}

// readTime gives a duration such as 6m0s, or a date, as the number of seconds that would stand for it.
func readTime(text string) (seconds float64, ok bool) {
	if d, err := time.ParseDuration(text); err == nil {
		return d.Seconds(), d >= 0
	}
	for _, layout := range dateLayouts {
		if t, err := time.Parse(layout, text); err == nil {
			return float64(t.UnixMilli()) / 1e3, t.Unix() >= epochSeconds
		}
	}
	return 0, false
}

// retryAfter returns 0 if the answer names no wait that makes sense.
func retryAfter(h http.Header, date time.Time) time.Duration {
	for _, text := range [...]string{h.Get("Retry-After-Ms") + "ms", h.Get("Retry-After"), h.Get("X-Retry-After")} {
		if r, ok := readReset(text, date); ok && r.in > 0 {
			return r.in
		}
	}
	return 0
}

// providerTime is what the provider's clock says now. Date is cut to the second, so our own clock is the better one
// for as long as the two agree.
func providerTime(h http.Header, now time.Time, elapsed time.Duration) time.Time {
	date, err := http.ParseTime(h.Get("Date"))
	// Some servers renew their Date only once a second.
	if behind := now.Sub(date); err != nil || behind >= 0 && behind < 2*time.Second+elapsed {
		return now
	}
	return date
}
