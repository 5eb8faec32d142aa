package github

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/header"
)

// The limit headers as net/http spells them, so that they can index a Header directly.
const (
	limitHeader     = "X-Ratelimit-Limit"
	remainingHeader = "X-Ratelimit-Remaining"
	usedHeader      = "X-Ratelimit-Used"
	resetHeader     = "X-Ratelimit-Reset"
	resourceHeader  = "X-Ratelimit-Resource"
)

const (
	largestLimit    = 1 << 40
	farthestReset   = 24 * time.Hour // no known window is longer than an hour
	longestResource = 64
	mostResources   = 64 // in one answer from /rate_limit
)

// ParseLimits reads an answer's limit headers. It reports false if they are missing or absurd.
// predictedResource stands in on servers that name none.
func ParseLimits(h http.Header, predictedResource string) (event.Limits, bool) {
	var figures [3]int64
	for i, name := range [...]string{limitHeader, remainingHeader, resetHeader} {
		value := header.First(h, name)
		if value == "" {
			return event.Limits{}, false
		}
		var err error
		if figures[i], err = strconv.ParseInt(value, 10, 64); err != nil {
			return event.Limits{}, false
		}
	}
	resource := strings.ToLower(header.First(h, resourceHeader))
	if resource == "" {
		resource = predictedResource
	}
	now := ParseDate(h)
	if now.IsZero() {
		now = time.Now()
	}
	return checkLimits(resource, figures[0], figures[1], figures[2], now)
}

// ParseRateLimit reads the body of GET /rate_limit, sorted by resource. Absurd entries are left out;
// the body has no Date, so resets are held against this machine's clock.
func ParseRateLimit(body []byte) ([]event.Limits, error) {
	var answer struct{ Resources map[string]json.RawMessage }
	if err := json.Unmarshal(body, &answer); err != nil {
		return nil, fmt.Errorf("read /rate_limit: %w", err)
	}
	var all []event.Limits
	for _, resource := range slices.Sorted(maps.Keys(answer.Resources)) {
		entry := struct{ Limit, Remaining, Reset int64 }{Remaining: -1}
		if json.Unmarshal(answer.Resources[resource], &entry) != nil {
			continue
		}
		limits, ok := checkLimits(resource, entry.Limit, entry.Remaining, entry.Reset, time.Now())
		if ok && len(all) < mostResources {
			all = append(all, limits)
		}
	}
	if len(all) == 0 {
		return nil, errors.New("read /rate_limit: it lists no usable resource")
	}
	return all, nil
}

func checkLimits(resource string, limit, remaining, reset int64, now time.Time) (event.Limits, bool) {
	const farthest = int64(farthestReset / time.Second)
	sane := isResourceName(resource) &&
		0 <= remaining && remaining <= limit && limit <= largestLimit &&
		(limit > 0 || resource == graphQL) && // anonymous callers really have no GraphQL quota
		now.Unix()-farthest <= reset && reset <= now.Unix()+farthest
	if !sane {
		return event.Limits{}, false
	}
	return event.Limits{Resource: resource, Limit: float64(limit), Remaining: float64(remaining),
		Reset: time.Unix(reset, 0)}, true
}

func isResourceName(s string) bool {
	for i := range len(s) {
		if c := s[i]; !isAlphanumeric(c) && c != '_' && c != '-' {
			return false
		}
	}
	return s != "" && len(s) <= longestResource
}

type parsedDate struct {
	text string
	time time.Time
}

// lastDate spares the parsing for all but the first answer of each second.
var lastDate atomic.Pointer[parsedDate]

// ParseDate returns the provider's clock, or the zero time if the answer has no readable Date.
func ParseDate(h http.Header) time.Time {
	text := header.First(h, "Date")
	if text == "" {
		return time.Time{}
	}
	if last := lastDate.Load(); last != nil && last.text == text {
		return last.time
	}
	date, err := http.ParseTime(text)
	if err != nil {
		return time.Time{}
	}
	lastDate.Store(&parsedDate{text, date})
	return date
}
