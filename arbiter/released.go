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

// This file keeps the exported names of earlier releases working.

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

// Account.Pools exposed these methods of a pool too, so their names stay. Nothing here calls them.

func (p *pool) Cap(b *policy.Budget) (float64, bool)                { return b.CapIn(p.Limit) }
func (p *pool) Depart(now time.Time, in *event.Intent, exempt bool) { p.Reserve(now, in, exempt) }
func (p *pool) Doubt()                                              { p.Distrust() }
func (p *pool) InFlightUnder(b *policy.Budget) float64              { return p.state.InFlightUnder(b) }
func (p *pool) Land(in *event.Intent, f quota.Flight, cost float64) { p.EndFlight(in, f, cost) }
func (p *pool) Owe(now time.Time, cost float64)                     { p.Settle(now, 0, cost, false) }
func (p *pool) ReservedFrom(in *event.Intent) float64               { return p.budgets.reservedFrom(in) }
func (p *pool) SetBudgets(all []policy.Budget)                      { p.budgets.set(all) }
func (p *pool) Take(now time.Time, units float64)                   { p.Settle(now, 0, units, true) }
func (p *pool) Taken(now time.Time, b *policy.Budget) float64       { return p.budgets.use(now, b).Taken() }
func (p *pool) Renewal(now time.Time, b *policy.Budget) time.Time   { return p.budgets.renewal(now, b) }

func (p *pool) Charge(now time.Time, s policy.Spender, units float64) {
	p.budgets.charge(now, s, units)
}

func (p *pool) RefundPeriods(now time.Time, s policy.Spender, units float64) {
	p.budgets.chargePeriods(now, s, -units)
}

func (p *pool) Reserves(now time.Time, in *event.Intent) (own, others float64, largest *policy.Budget) {
	return p.budgets.reserves(now, in)
}

func (p *pool) SeeBucket(now time.Time, l *event.Limits, f quota.Flight) {
	p.See(now, &quota.Reading{Limits: *l, Flight: f})
}
