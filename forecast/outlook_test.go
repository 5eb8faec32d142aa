package forecast_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/ratelord/ratelord/forecast"
)

var bursty = forecast.Outlook{Rate: 2, RateVariance: 0.1, Noise: 2, Burst: 40, BurstSeconds: 18}

func Example() {
	var crawler forecast.Demand
	now := time.Unix(0, 0)
	for range 1200 { // two requests a second for ten minutes
		now = now.Add(500 * time.Millisecond)
		crawler.Add(now, time.Hour, 1)
	}
	p := crawler.Outlook(now, time.Hour).Project(3800, 3000, 1)
	fmt.Printf("dry in %.0f minutes; before the reset with probability %.1f\n", p.P50/60, p.PExhaustion)
	// Output: dry in 32 minutes; before the reset with probability 1.0
}

func TestProjectionAtTheEdges(t *testing.T) {
	never := math.Inf(1)
	for name, c := range map[string]struct{ got, want forecast.Projection }{
		"no demand":  {forecast.Outlook{}.Project(10, 60, 1), forecast.Projection{P50: never, P90: never, P99: never}},
		"empty pool": {forecast.Outlook{Rate: 2}.Project(0, 60, 1), forecast.Projection{BurnRate: 2, PExhaustion: 1}},
		"overdrawn":  {forecast.Outlook{}.Project(-3, 60, 1), forecast.Projection{PExhaustion: 1}},
		"past reset": {forecast.Outlook{Rate: 4}.Project(400, 60, 1), forecast.Projection{BurnRate: 4, P50: 100, P90: 100, P99: 100}},
	} {
		if c.got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, c.got, c.want)
		}
	}
}

func TestQuantileExceedsAndProjectAgree(t *testing.T) {
	for _, remaining := range []float64{1, 10, 300, 5000} {
		p := bursty.Project(remaining, 60, 0)
		for risk, horizon := range map[float64]float64{0.5: p.P50, 0.1: p.P90, 0.01: p.P99} {
			within(t, "the risk at a projected time", bursty.Exceeds(horizon, remaining), risk*0.999, risk*1.001)
		}
	}
	for _, p := range []float64{0.2, 0.5, 0.99} {
		within(t, "the risk at a quantile", bursty.Exceeds(100, bursty.Quantile(100, p)), 1-p-1e-9, 1-p+1e-9)
	}
}

func TestAnUncertainResetRaisesTheRisk(t *testing.T) {
	within(t, "the added risk", bursty.Project(30, 5, 2).PExhaustion-bursty.Project(30, 5, 0).PExhaustion, 0.01, 0.2)
}

func TestIndependentSpendersPoolTheirMargins(t *testing.T) {
	one, both := bursty.Quantile(600, 0.99), bursty.Plus(bursty)
	within(t, "the median of two", both.Quantile(600, 0.5), 2399.99, 2400.01)
	within(t, "the P99 of two", both.Quantile(600, 0.99), 1200+one, 1.9*one)
}

func BenchmarkProject(b *testing.B) {
	for b.Loop() {
		bursty.Project(3000, 1800, 1)
	}
}
