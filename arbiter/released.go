package arbiter

import (
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/health"
	"github.com/ratelord/ratelord/arbiter/internal/meter"
	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// released has the fields that Account showed in the first release, and whose names must therefore stay. They lead
// to its state. Embedding that instead would export every method of the parts as well.
type released struct {
	Clock               *quota.Clock
	Pools               poolsByResource
	Flights             map[string]quota.Flight
	Reservations, Ended map[string]*quota.Reservation
	Averages            map[string]float64
	Meters              *meter.Set
	UsualWork           *float64
	Pause, WritePause   *health.Pause
	Outage              *health.Outage
}

func releasedOf(s *state) released {
	return released{
		&s.Clock, s.Pools, s.Flights, s.Open, s.Ended, s.Averages,
		&s.Set, &s.UsualWork, &s.Pause, &s.WritePause, &s.Outage,
	}
}

// A Provider is what releases before Options.Pools took in its place.
//
// Deprecated: set Options.Pools.
type Provider interface {
	MainResource() string
	Window(resource string) time.Duration
	Tolls(charges []event.Charge, limits *policy.Secondary, in *event.Intent) []event.Charge
}

// providerPools declares a Provider's pools.
type providerPools struct{ Provider }

func (providerPools) Names() []string { return nil }

func (p providerPools) Spec(name string) pools.Spec {
	return pools.Spec{Period: p.Window(name), Main: name == p.MainResource(), HeadersOnErrors: true}
}

func (p providerPools) Charges(charges []event.Charge, limits *policy.Secondary, in *event.Intent) []event.Charge {
	return p.Tolls(charges, limits, in)
}
