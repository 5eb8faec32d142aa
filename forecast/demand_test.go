package forecast_test

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/ratelord/ratelord/forecast"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func at(seconds float64) time.Time { return epoch.Add(time.Duration(seconds * 1e9)) }

// steady adds evenly spaced requests from one time up to another.
func steady(d *forecast.Demand, window time.Duration, from, to, rate float64) {
	for i := range int(math.Round((to - from) * rate)) {
		d.Add(at(from+float64(i+1)/rate), window, 1)
	}
}

func within(t *testing.T, what string, got, low, high float64) {
	t.Helper()
	if !(low <= got && got <= high) {
		t.Errorf("%s is %.4g, want %.4g to %.4g", what, got, low, high)
	}
}

func TestAFewSecondsOfTrafficAreEnough(t *testing.T) {
	for _, window := range []time.Duration{4 * time.Second, time.Minute, time.Hour} {
		var d forecast.Demand
		steady(&d, window, 0, 5, 20)
		p := d.Outlook(at(5.02), window).Project(200, 55, 1)
		within(t, "P50", p.P50, 9, 12)
		within(t, "PExhaustion", p.PExhaustion, 0.95, 1)
		if !(3 < p.P99 && p.P99 < p.P90 && p.P90 < p.P50) {
			t.Errorf("window %v: quantiles out of order: %+v", window, p)
		}
	}
}

func TestOneOrTwoRequestsAreNotAFlood(t *testing.T) {
	var d forecast.Demand
	d.Add(at(0), time.Hour, 1)
	within(t, "an hour's demand after one request", d.Outlook(at(0), time.Hour).Rate*3600, 0.5, 2)
	d.Add(at(0.001), time.Hour, 1)
	within(t, "an hour's P99 after two", d.Outlook(at(0.001), time.Hour).Quantile(3600, 0.99), 2, 60)

	var lump forecast.Demand
	lump.Spread(at(0), at(0.01), time.Hour, 400)
	within(t, "an hour's demand after one lump of 400", lump.Outlook(at(1), time.Hour).Rate*3600, 300, 500)
}

func TestP99IsHonestAndNarrowForRandomArrivals(t *testing.T) {
	for _, rate := range []float64{0.01, 0.2, 2} {
		for _, history := range []float64{max(300, 10/rate), 1800, 7200} {
			for _, horizon := range []float64{1, 10, 180, 3000} {
				const trials = 100
				random := rand.New(rand.NewPCG(1, 2))
				var beyond, setAside float64
				for range trials {
					var d forecast.Demand
					for s := 0.0; s < history; s += random.ExpFloat64() / rate {
						d.Add(at(s), time.Hour, 1)
					}
					q := d.Outlook(at(history), time.Hour).Quantile(horizon, 0.99)
					beyond += poissonAbove(rate*horizon, q) / trials
					setAside += q / trials
				}
				mean := rate * horizon
				ideal := mean + 2.33*math.Sqrt(mean) + 1
				if beyond > 0.0125 || setAside > ideal*(1.1+4/math.Sqrt(rate*history)) {
					t.Errorf("rate %v, %v s seen, %v s ahead: P99 is %.1f against an ideal %.1f, and is passed with probability %.4f",
						rate, history, horizon, setAside, ideal, beyond)
				}
			}
		}
	}
}

// poissonAbove is the exact probability that a Poisson count exceeds x.
func poissonAbove(mean, x float64) float64 {
	p := 1.0
	for k := 0.0; k <= x; k++ {
		logFactorial, _ := math.Lgamma(k + 1)
		p -= math.Exp(k*math.Log(mean) - mean - logFactorial)
	}
	return p
}

func TestAJobThatEndedStopsHoldingQuota(t *testing.T) {
	for _, window := range []time.Duration{4 * time.Second, time.Hour} {
		w := window.Seconds()
		for _, length := range []float64{w / 120, w / 2, 3 * w} {
			var d forecast.Demand
			rate := 36000 / w
			steady(&d, window, 0, length, rate)
			within(t, "the rate after a short pause", d.Outlook(at(length+w/1000), window).Rate, rate*0.8, rate*1.01)
			if o := d.Outlook(at(length+w/19), window); o != (forecast.Outlook{}) {
				t.Errorf("a job of %v s in a window of %v still expects %+v", length, window, o)
			}
		}
	}
}

func TestASlowAgentIsQuietOnlyAfterSeveralMissedRequests(t *testing.T) {
	var d forecast.Demand
	steady(&d, time.Hour, 0, 3600, 1.0/60)
	within(t, "requests a minute, five missed", d.Outlook(at(3900), time.Hour).Rate*60, 0.6, 1)
	within(t, "requests a minute, fifteen missed", d.Outlook(at(4500), time.Hour).Rate*60, 0, 0)
}

func TestAJobThatRecursIsExpectedBack(t *testing.T) {
	var d forecast.Demand
	for start := 0.0; start <= 7200; start += 600 {
		steady(&d, time.Hour, start, start+10, 10)
	}
	within(t, "P99 of the next 600 s", d.Outlook(at(7790), time.Hour).Quantile(600, 0.99), 100, 600)
}

func TestWorkAfterALongSilenceStartsAfresh(t *testing.T) {
	var returning, fresh forecast.Demand
	steady(&returning, time.Hour, 0, 30, 10)
	steady(&returning, time.Hour, 3600, 3630, 5)
	steady(&fresh, time.Hour, 3600, 3630, 5)
	if returning != fresh {
		t.Errorf("got %+v, want %+v", returning, fresh)
	}
}

func TestTheRateFollowsAChangeOfLevel(t *testing.T) {
	var d forecast.Demand
	steady(&d, time.Hour, 0, 7200, 0.2)
	steady(&d, time.Hour, 7200, 7260, 3)
	within(t, "P99 of the next 600 s, a minute later", d.Outlook(at(7260), time.Hour).Quantile(600, 0.99), 400, 3000)
	steady(&d, time.Hour, 7260, 7920, 3)
	within(t, "the rate, a fifth of a window later", d.Outlook(at(7920), time.Hour).Rate, 2.2, 3.1)
}

func TestTheWindowMayChange(t *testing.T) {
	for _, windows := range [][2]time.Duration{{time.Hour, 4 * time.Second}, {4 * time.Second, time.Hour}} {
		var d forecast.Demand
		steady(&d, windows[0], 0, 20, 50)
		within(t, "the rate at the change", d.Outlook(at(20), windows[1]).Rate, 45, 55)
		steady(&d, windows[1], 20, 22, 50)
		within(t, "the rate after it", d.Outlook(at(22), windows[1]).Rate, 45, 55)
	}
}

func TestTimeRunningBackwardsDoesNoHarm(t *testing.T) {
	for _, back := range []float64{0.5, 30, 3600} {
		var d forecast.Demand
		steady(&d, time.Minute, 0, 120, 10)
		if got, want := d.Outlook(at(120-back), time.Minute), d.Outlook(at(120), time.Minute); got != want {
			t.Errorf("%v s back: got %+v, want %+v", back, got, want)
		}
		steady(&d, time.Minute, 120-back, 140-back, 10)
		within(t, "the rate", d.Outlook(at(140-back), time.Minute).Rate, 9.5, 10.5)
	}
}

func TestSpendingNoticedLateGivesItsRate(t *testing.T) {
	for _, every := range []float64{2.5, 60, 600} {
		var d forecast.Demand
		for s := 0.0; s < 1800; s += every {
			d.Spread(at(s), at(s+every), time.Hour, 0.4*every)
		}
		o := d.Outlook(at(1800+min(every, 60)), time.Hour)
		within(t, "the rate a little later", o.Rate, 0.2, 0.41)
		within(t, "P99 of the next 1000 s", o.Quantile(1000, 0.99), 447, 1000)
	}
	var d forecast.Demand
	d.Spread(at(0), at(36000), time.Hour, 3600)
	within(t, "the rate over ten windows", d.Outlook(at(36000), time.Hour).Rate, 0.095, 0.105)
}

func TestCostlyRequestsWidenTheForecast(t *testing.T) {
	var cheap, costly forecast.Demand
	steady(&cheap, time.Hour, 0, 3600, 1)
	for s := 50.0; s <= 3600; s += 50 {
		costly.Add(at(s), time.Hour, 50)
	}
	within(t, "P99 of 5 s of cheap requests", cheap.Outlook(at(3600), time.Hour).Quantile(5, 0.99), 10, 14)
	within(t, "P99 of 5 s of costly ones", costly.Outlook(at(3600), time.Hour).Quantile(5, 0.99), 50, 150)
}

func TestWideningWearsOffWithinAWindow(t *testing.T) {
	var plain forecast.Demand
	steady(&plain, time.Minute, 0, 60, 10)
	widened := plain
	widened.Widen(at(60), time.Minute, 0.2)
	widened.Widen(at(60), time.Minute, 0.01)
	extra := func(s float64) float64 {
		return widened.Outlook(at(s), time.Minute).Quantile(30, 0.99) / plain.Outlook(at(s), time.Minute).Quantile(30, 0.99)
	}
	within(t, "widening at once", extra(60), 1.15, 1.6)
	steady(&plain, time.Minute, 60, 120, 10)
	steady(&widened, time.Minute, 60, 120, 10)
	within(t, "widening a window later", extra(120), 1, 1)
}

func TestAddDoesNotAllocate(t *testing.T) {
	var d forecast.Demand
	s := 0.0
	if n := testing.AllocsPerRun(1000, func() { s++; d.Add(at(s), time.Minute, 1) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkAdd(b *testing.B) {
	var d forecast.Demand
	for i := int64(0); b.Loop(); i++ {
		d.Add(time.Unix(0, i*1e6), time.Hour, 1)
	}
}

func BenchmarkOutlook(b *testing.B) {
	var d forecast.Demand
	steady(&d, time.Hour, 0, 7200, 0.002)
	for name, now := range map[string]time.Time{"active": at(7000), "silent": at(10000)} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				d.Outlook(now, time.Hour)
			}
		})
	}
}
