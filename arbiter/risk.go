package arbiter

import (
	"fmt"
	"math"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/quota"
	"github.com/ratelord/ratelord/forecast"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A pool enters the red zone at one risk of running dry, and leaves it only after a while below a lower one.
const (
	warningRisk = 0.5
	calmRisk    = 0.2
	calmShare   = 60 // the while, as a fraction of the window
	// Until this share of the pool is gone, the risk must also have lasted that while.
	alarmingUse = 0.2

	// shortestAlarming spares an API with a window of seconds an alarm in each. Running dry there costs only a moment.
	shortestAlarming = 30 * time.Second

	forecastsPerWindow = 120
	// These quantiles of a normal distribution lie so many standard deviations above its mean.
	deviationsP90, deviationsP99 = 1.28, 2.33
	// driftShare is how much of a pool must vanish unexplained, between two looks, to count as drift.
	driftShare = 0.05
)

// risk is a pool's latest forecast, and whether that has put it in the red zone.
type risk struct {
	Warning bool

	forecast                          event.Forecast
	calmSince, riskySince, recordedAt time.Time
}

// crosses follows a new forecast, and reports whether the pool should enter or leave the red zone.
func (r *risk) crosses(now time.Time, window time.Duration, muchUsed bool) bool {
	p := r.forecast.PExhaustion
	if p >= calmRisk || r.calmSince.IsZero() {
		r.calmSince = now
	}
	if p < warningRisk || r.riskySince.IsZero() {
		r.riskySince = now
	}
	if r.Warning {
		return now.Sub(r.calmSince) >= window/calmShare
	}
	// A short burst on a pool that is nearly full extrapolates to a high risk, and is no cause for alarm.
	return p >= warningRisk && (muchUsed || now.Sub(r.riskySince) >= window/calmShare)
}

func (p *pool) project(now time.Time, demand forecast.Outlook, units float64) event.Forecast {
	if p.Limit == 0 {
		never := math.Inf(1)
		return event.Forecast{
			BurnRate: demand.Rate, BurnStdDev: math.Sqrt(demand.RateVariance), P50: never, P90: never, P99: never,
		}
	}
	if p.Refills() {
		// Only demand beyond the refill drains it, and it has no reset but the end of the forecast.
		f := event.Forecast(demand.Project(max(0, p.Free(now))+p.Limit, p.Length().Seconds(), 0))
		lasts := func(deviations float64) float64 {
			if excess := f.BurnRate + deviations*f.BurnStdDev - p.Rate(); excess > 0 {
				return max(0, p.Free(now)) / excess
			}
			return math.Inf(1)
		}
		f.P50 = lasts(0)
		f.P90 = lasts(deviationsP90)
		f.P99 = lasts(deviationsP99)
		return f
	}
	return event.Forecast(demand.Project(max(0, units), p.ToReset(now), quota.ResetWobble.Seconds()))
}

func (p *pool) describe(now time.Time) event.PoolState {
	return event.PoolState{
		Resource: p.Resource, Limit: p.Limit, Remaining: p.Remaining(now), Committed: p.Committed(now),
		Reset: p.FullAt(now), Forecast: p.forecast,
	}
}

// review records a new forecast now and then, and always when it moves the pool into or out of the red zone.
func (p *pool) review(now time.Time) {
	d := p.Division()
	crosses := p.crosses(now, p.Length(), d.Free < (1-alarmingUse)*p.Limit)
	if p.spec.Learns && p.Length() < shortestAlarming {
		crosses = p.Warning
	}
	interval := max(time.Second, p.Length()/forecastsPerWindow)
	due := p.Counted() && d.Total.Rate > 0 && now.Sub(p.recordedAt) >= interval
	if !crosses && !due {
		return
	}
	state := p.describe(now)
	p.recordedAt = now
	p.state.notify(now, event.ForecastComputed, p.Resource, &state, nil)
	if !crosses {
		return
	}
	change := event.Notice{From: api.Warning, To: api.OK, Message: fmt.Sprintf(
		"%.0f%% risk of running dry: %.0f left, demand %.2f a second, reset in %.0f s",
		100*p.forecast.PExhaustion, state.Remaining, state.Forecast.BurnRate, p.ToReset(now))}
	if !p.Warning {
		change.From = api.OK
		change.To = api.Warning
		p.state.notify(now, event.RiskAlert, p.Resource, &state, &event.Notice{Message: change.Message})
	}
	p.state.notify(now, event.PolicyStateChange, p.Resource, nil, &change)
}

// Where our own use of a window is only estimated, so much may be unexplained and still be ours.
const roundingShare, estimateError = 0.03, 0.25

// reportOutside records the part of a window's use that nothing sent or reserved here can explain.
func (p *pool) reportOutside(now time.Time, w *quota.Window, used float64) {
	units := used - w.Explained - p.InFlight - p.unattributed() - p.Reserved(now, nil)
	if units < 1 || p.spec.Estimated && units < roundingShare*w.Limit+estimateError*w.Own {
		return
	}
	p.state.emit(now, event.Record{
		Types:  event.UsageObserved,
		Intent: &event.Intent{Agent: event.ExternalAgent, Owner: p.state.opts.Owner, Resource: p.Resource},
		Usage:  &event.Usage{Outcome: event.Inferred, Cost: units, Elapsed: now.Sub(w.ExplainedAt)},
		Limits: []event.Limits{{Resource: p.Resource, Limit: w.Limit, Remaining: w.Remaining(), Reset: w.Reset}},
	})
	if units > driftShare*w.Limit {
		p.state.notify(now, event.DriftDetected, p.Resource, nil, &event.Notice{Amount: units,
			Message: fmt.Sprintf("%.0f of %.0f were spent past the proxy; %.0f remain", units, w.Limit, w.Remaining())})
		p.Invalidate()
	}
}
