package standin

import (
	"math"
	"net/http"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Secondary holds the secondary limits, which count per owner. A figure of 0 is no limit.
type Secondary struct {
	InFlight int
	// RESTPointsPerMinute counts per endpoint, taken here to be a method and a path without its digits.
	RESTPointsPerMinute    int
	GraphQLPointsPerMinute int
	CreationsPerMinute     int
	CreationsPerHour       int
	// OmitRetryAfter leaves the header out of refusals, as GitHub often does.
	OmitRetryAfter bool
}

// PublishedSecondary returns the figures that GitHub documents.
func PublishedSecondary() Secondary {
	return Secondary{InFlight: 100, RESTPointsPerMinute: 900, GraphQLPointsPerMinute: 2000, CreationsPerMinute: 80,
		CreationsPerHour: 500}
}

const (
	tooFast = "You have exceeded a secondary rate limit. Please wait a few minutes before you try again."
	tooMuch = "You have exceeded a secondary rate limit and have been temporarily blocked from content creation. " +
		"Please retry your request again later."
)

type paceKey struct{ owner, meter string }

// A pace is a limit over a sliding span, and the points that one request adds to it.
type pace struct {
	meter         string
	points, limit int
	span          time.Duration
	message       string
}

func (limits Secondary) pacesOf(x *exchange) []pace {
	points := 1
	if x.write {
		points = 5
	}
	paces := []pace{{"graphql", points, limits.GraphQLPointsPerMinute, time.Minute, tooFast}}
	if x.Resource != "graphql" {
		endpoint := strings.Join(strings.FieldsFunc(x.path, func(r rune) bool { return '0' <= r && r <= '9' }), "")
		paces[0].meter, paces[0].limit = x.Method+endpoint, limits.RESTPointsPerMinute
	}
	if x.creates() {
		paces = append(paces,
			pace{"creations a minute", 1, limits.CreationsPerMinute, time.Minute, tooMuch},
			pace{"creations an hour", 1, limits.CreationsPerHour, time.Hour, tooMuch})
	}
	return slices.DeleteFunc(paces, func(p pace) bool { return p.limit == 0 })
}

func (x *exchange) creates() bool {
	if x.Resource == "graphql" {
		return x.write && (strings.Contains(x.Body, "addComment") || strings.Contains(x.Body, "createIssue") ||
			strings.Contains(x.Body, "createPullRequest"))
	}
	return x.Method == http.MethodPost &&
		slices.Contains([]string{"issues", "pulls", "comments", "reviews", "releases"}, path.Base(x.path))
}

// keepPace counts a request against the secondary limits, or refuses it and reports false.
func (s *Server) keepPace(x *exchange) bool {
	limits := s.options.Secondary
	if limits.InFlight > 0 && s.inFlight[x.Owner] >= limits.InFlight {
		limits.refuse(x, tooFast, time.Minute)
		return false
	}
	paces := limits.pacesOf(x)
	for _, p := range paces {
		key := paceKey{x.Owner, p.meter}
		points := s.paces[key]
		for len(points) > 0 && x.Time.Sub(points[0]) >= p.span {
			points = points[1:]
		}
		s.paces[key] = points
		if over := len(points) + p.points - p.limit; over > 0 {
			wait := p.span
			if over <= len(points) {
				wait -= x.Time.Sub(points[over-1])
			}
			limits.refuse(x, p.message, wait)
			return false
		}
	}
	for _, p := range paces {
		key := paceKey{x.Owner, p.meter}
		s.paces[key] = append(s.paces[key], slices.Repeat([]time.Time{x.Time}, p.points)...)
	}
	return true
}

func (limits Secondary) refuse(x *exchange, message string, wait time.Duration) {
	x.Refused = true
	if !limits.OmitRetryAfter {
		x.header.Set("Retry-After", strconv.Itoa(int(math.Ceil(wait.Seconds()))))
	}
	x.reply(http.StatusForbidden,
		object{"message": message, "documentation_url": docs + "#about-secondary-rate-limits", "status": "403"})
}
