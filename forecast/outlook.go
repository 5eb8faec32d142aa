package forecast

import "math"

// Outlook is a forecast of demand. The zero value expects none.
//
// Over h seconds, demand is centred on Rate·h and has the variance
//
//	Noise·h + Burst·h²/(h+BurstSeconds) + RateVariance·h²
//
// Its square root is taken to be normal, which gives small counts and bursty traffic the long
// upper tail that they have.
type Outlook struct {
	Rate         float64 `json:"rate,omitempty"`          // units a second
	RateVariance float64 `json:"rate_variance,omitempty"` // how far Rate may be wrong, or may move
	Requests     float64 `json:"requests,omitempty"`      // a second; 0 means one for each unit
	Noise        float64 `json:"noise,omitempty"`         // variance a second, were requests independent
	Burst        float64 `json:"burst,omitempty"`         // more of it, because they come in bursts
	BurstSeconds float64 `json:"burst_seconds,omitempty"` // the time that a burst takes to build
}

// Projection says when a pool runs dry if demand is met in full. Times are in seconds from now and
// ignore the reset. They are +Inf if there is no demand, and 0 if the pool is empty.
type Projection struct {
	BurnRate    float64 // demand, in units a second
	BurnStdDev  float64 // the uncertainty of BurnRate
	P50         float64 // the pool lasts this long with a probability of 50%
	P90         float64 // 90%
	P99         float64 // 99%
	PExhaustion float64 // the probability that it runs dry before the reset
}

// Quantiles of the standard normal distribution.
const z90, z99 = 1.2815515655446004, 2.3263478740408408

// Plus is the outlook of two independent spenders together.
func (o Outlook) Plus(other Outlook) Outlook {
	return Outlook{
		Rate:         o.Rate + other.Rate,
		RateVariance: o.RateVariance + other.RateVariance,
		Requests:     o.requests() + other.requests(),
		Noise:        o.Noise + other.Noise,
		Burst:        o.Burst + other.Burst,
		BurstSeconds: max(o.BurstSeconds, other.BurstSeconds),
	}
}

// Quantile is the demand that the next horizon seconds stay within, with probability p.
func (o Outlook) Quantile(horizon, p float64) float64 {
	o = o.bounded()
	horizon = bound(horizon)
	p = min(bound(p), 1-1e-12)
	if o.Rate == 0 || p == 0 || o.Requests*horizon <= 1-p {
		return 0 // not even one request is that likely
	}
	z := math.Sqrt2 * math.Erfinv(2*max(p, 1e-12)-1)
	root := max(0, math.Sqrt(o.Rate*horizon)+z*o.spread(horizon))
	return root * root
}

// Exceeds is the probability that demand in the next horizon seconds is more than units.
func (o Outlook) Exceeds(horizon, units float64) float64 {
	if units < 0 {
		return 1
	}
	return o.bounded().exceeds(bound(horizon), bound(units))
}

// Project sets the outlook against a pool that has remaining units and resets in toReset seconds,
// or up to resetUncertainty seconds later.
func (o Outlook) Project(remaining, toReset, resetUncertainty float64) Projection {
	o, remaining = o.bounded(), bound(remaining)
	p := Projection{BurnRate: o.Rate, BurnStdDev: math.Sqrt(o.RateVariance)}
	switch {
	case remaining == 0:
		p.PExhaustion = 1
	case o.Rate == 0:
		p.P50 = math.Inf(1)
		p.P90 = math.Inf(1)
		p.P99 = math.Inf(1)
	default:
		// The pool lasts at least until the next request.
		p.P50 = max(remaining/o.Rate, 0.5/o.Requests)
		p.P90 = min(p.P50, max(o.reaches(remaining, z90), 0.1/o.Requests))
		p.P99 = min(p.P90, max(o.reaches(remaining, z99), 0.01/o.Requests))
		p.PExhaustion = o.exceeds(bound(toReset)+bound(resetUncertainty), remaining)
	}
	return p
}

func (o Outlook) exceeds(horizon, units float64) float64 {
	if o.Rate == 0 {
		return 0
	}
	short, spread := math.Sqrt(units)-math.Sqrt(o.Rate*horizon), o.spread(horizon)
	if short == 0 && spread == 0 {
		return 0
	}
	return min(math.Erfc(short/(spread*math.Sqrt2))/2, o.Requests*horizon)
}

// spread is the standard deviation of the square root of demand.
func (o Outlook) spread(horizon float64) float64 {
	perSecond := o.Noise + o.RateVariance*horizon
	if horizon > 0 {
		perSecond += o.Burst * horizon / (horizon + o.BurstSeconds)
	}
	return math.Sqrt(perSecond / (4 * o.Rate))
}

// reaches is the horizon at which demand z deviations above its centre comes to units. It uses the
// Illinois method on the horizon's square root, in which the miss is nearly a straight line.
func (o Outlook) reaches(units, z float64) float64 {
	slope, goal := math.Sqrt(o.Rate), math.Sqrt(units)
	miss := func(x float64) float64 { return slope*x + z*o.spread(x*x) - goal }
	a, b := 0.0, goal/slope
	missA, missB := miss(a), miss(b)
	if missA >= 0 {
		return 0
	}
	for i := 0; i < 50 && math.Abs(missB) > goal*1e-7; i++ {
		x := (a*missB - b*missA) / (missB - missA)
		missX := miss(x)
		if (missX < 0) == (missB < 0) {
			missA /= 2
		} else {
			a, missA = b, missB
		}
		b, missB = x, missX
	}
	return b * b
}

func (o Outlook) requests() float64 {
	if bound(o.Requests) == 0 {
		return o.Rate
	}
	return o.Requests
}

// bounded makes an outlook safe to compute with, wherever it came from.
func (o Outlook) bounded() Outlook {
	return Outlook{bound(o.Rate), bound(o.RateVariance), bound(o.requests()), bound(o.Noise), bound(o.Burst),
		bound(o.BurstSeconds)}
}

// bound turns what is negative, negligible or NaN into 0, and what is vast into something finite.
func bound(x float64) float64 {
	switch {
	case x > 1e40:
		return 1e40
	case x > 1e-20:
		return x
	}
	return 0
}
