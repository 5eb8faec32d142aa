package github

import (
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// writePoints is what a write counts towards the points per minute; a read counts 1.
const writePoints = 5

// Charges appends what a request counts towards the secondary limits.
func (catalog) Charges(charges []event.Charge, limits *policy.Secondary, in *event.Intent) []event.Charge {
	// Those limits are on one account's use of the API.
	if in.Resource == web || in.Resource == uploads || in.Owner == event.Unverified {
		return charges
	}
	count := func(name, key string, limit float64, span time.Duration, units float64) {
		charges = append(charges, event.Charge{Name: name, Key: key, Limit: limit, Span: span, Units: units})
	}
	countTime := func(name string, limit float64) {
		charges = append(charges, event.Charge{Name: name, Limit: limit, Span: time.Minute, Timed: true})
	}
	points := 1.0
	if in.Write {
		points = writePoints
	}
	countTime("response_seconds_per_minute", limits.ResponseSecondsPerMinute)
	if in.Resource == graphQL {
		count("graphql_points_per_minute", "", limits.GraphQLPointsPerMinute, time.Minute, points)
		countTime("graphql_response_seconds_per_minute", limits.GraphQLResponseSecondsPerMinute)
	} else {
		// An endpoint is a method and a route, so a flood of writes leaves reads of the same route alone.
		count("rest_points_per_minute", in.Method+" "+in.Route, limits.RESTPointsPerMinute, time.Minute, points)
	}
	if in.Creates {
		count("creations_per_minute", "", limits.CreationsPerMinute, time.Minute, 1)
		count("creations_per_hour", "", limits.CreationsPerHour, time.Hour, 1)
	}
	return charges
}
