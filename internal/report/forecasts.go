package report

import (
	"cmp"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// maxForecasts bounds the forecasts that are judged, and the empty windows that they are judged against.
const maxForecasts = 100_000

// Forecasts says how often a pool lasted as long as forecast. A P90 of 10 minutes held if the pool was not seen
// empty in the next 10 minutes, or before its reset if that came first.
type Forecasts struct {
	// Judged counts the forecasts whose outcome is known: the pool was seen empty, or its window has ended.
	Judged  int64 `json:"judged"`
	P90Held int64 `json:"p90_held"`
	P99Held int64 `json:"p99_held"`
}

func (f *Forecasts) add(more Forecasts) {
	f.Judged += more.Judged
	f.P90Held += more.P90Held
	f.P99Held += more.P99Held
}

// Times here are Unix milliseconds. The fields are exported for the encoding of a summary.
type (
	poolID struct{ Owner, Resource string }

	forecast struct {
		Pool      poolID
		At, Reset int64
		P90, P99  float64
	}

	// A window is named by its reset on the provider's clock.
	window struct {
		Pool  poolID
		Reset int64
	}

	// An emptyWindow has the first time that its pool was seen empty.
	emptyWindow struct {
		Window window
		At     int64
	}
)

type forecastSet struct {
	forecasts []forecast
	empty     map[window]int64
	// Past the cap every second forecast goes, and from then on only one in stride is taken.
	stride, seen int
}

func newForecastSet() *forecastSet { return &forecastSet{empty: map[window]int64{}, stride: 1} }

func (s *forecastSet) observe(r *event.Record) {
	if p := r.Pool; r.Types.Has(event.ForecastComputed) && p != nil && p.Limit > 0 && p.Remaining > 0 &&
		p.Reset.After(r.Time) {
		s.addForecast(forecast{poolID{r.Intent.Owner, cmp.Or(p.Resource, r.Intent.Resource)}, r.Time.UnixMilli(),
			p.Reset.UnixMilli(), p.Forecast.P90, p.Forecast.P99})
	}
	for _, l := range r.Limits {
		if l.Limit > 0 && l.Remaining <= 0 {
			s.addEmpty(emptyWindow{window{poolID{r.Intent.Owner, l.Resource}, l.Reset.UnixMilli()}, r.Time.UnixMilli()})
		}
	}
}

func (s *forecastSet) addForecast(f forecast) {
	if s.seen++; s.seen%s.stride != 0 {
		return
	}
	if s.forecasts = append(s.forecasts, f); len(s.forecasts) == maxForecasts {
		for i := range maxForecasts / 2 {
			s.forecasts[i] = s.forecasts[2*i+1]
		}
		s.forecasts, s.stride = s.forecasts[:maxForecasts/2], 2*s.stride
	}
}

func (s *forecastSet) addEmpty(e emptyWindow) {
	if first, seen := s.empty[e.Window]; seen && e.At < first || !seen && len(s.empty) < maxForecasts {
		s.empty[e.Window] = e.At
	}
}

func (s *forecastSet) merge(forecasts []forecast, empties []emptyWindow) {
	if len(s.empty)+len(empties) > maxForecasts {
		return // these forecasts would seem to have held only because their windows were not kept
	}
	for _, f := range forecasts {
		s.addForecast(f)
	}
	for _, e := range empties {
		s.addEmpty(e)
	}
}

func (s *forecastSet) empties() (list []emptyWindow) {
	for w, at := range s.empty {
		list = append(list, emptyWindow{w, at})
	}
	return list
}

// score judges by what was known at the end of the period.
func (s *forecastSet) score(end time.Time) (score Forecasts) {
	emptied := map[poolID][]int64{}
	for w, at := range s.empty {
		emptied[w.Pool] = append(emptied[w.Pool], at)
	}
	for _, times := range emptied {
		slices.Sort(times)
	}
	for _, f := range s.forecasts {
		times := emptied[f.Pool]
		if next, _ := slices.BinarySearch(times, f.At); next < len(times) && times[next] < f.Reset {
			lasted := float64(times[next]-f.At) / 1000
			score.add(Forecasts{1, count(lasted >= f.P90), count(lasted >= f.P99)})
		} else if f.Reset <= end.UnixMilli() {
			score.add(Forecasts{1, 1, 1})
		}
	}
	return score
}

func count(held bool) int64 {
	if held {
		return 1
	}
	return 0
}
