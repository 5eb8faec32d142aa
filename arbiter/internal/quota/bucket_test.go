package quota

import (
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func newBucket(remaining float64) (*Book, *Pool) {
	book, p := newPool()
	p.See(start, &Reading{Limits: event.Limits{Limit: 600, Remaining: remaining, Period: time.Minute}, Flight: Flight{}})
	return book, p
}

func TestABucketRefillsToItsLimit(t *testing.T) {
	_, p := newBucket(100)
	wantFree(t, p, start.Add(10*time.Second), 200)
	wantFree(t, p, start.Add(time.Hour), 600)
	if at := p.Reaches(start, 1e9); at.Sub(start) != 50*time.Second {
		t.Fatalf("a cost above the limit goes after %v, want as soon as it is full", at.Sub(start))
	}
}

func TestHeadersOnlyBoundABucket(t *testing.T) {
	for name, c := range map[string]struct{ remaining, want float64 }{
		"a late answer gives nothing back": {499, 199}, "outside use shows": {50, 51},
	} {
		book, p := newBucket(500)
		p.Reserve(start, &event.Intent{ID: "first", Cost: 1}, true)
		p.Reserve(start, &event.Intent{ID: "second", Cost: 300}, true)
		p.See(start, &Reading{Limits: event.Limits{Limit: 600, Remaining: c.remaining, Period: time.Minute}, Flight: book.Flights["first"]})
		if got := p.Level(start); got != c.want {
			t.Errorf("%s: the level is %v, want %v", name, got, c.want)
		}
	}
}

func TestHeadersRaiseABucketThatWasGuessedTooLow(t *testing.T) {
	book, p := newBucket(0)
	p.Reserve(start, &event.Intent{ID: "i", Cost: 10}, true)
	p.See(start, &Reading{Limits: event.Limits{Limit: 600, Remaining: 500, Rounding: 50, Period: time.Minute}, Flight: book.Flights["i"]})
	wantFree(t, p, start, 440)
}

func TestWhatARequestSpendsBeyondItsEstimateIsTakenOnce(t *testing.T) {
	for name, c := range map[string]struct {
		shown float64
		took  time.Duration
		want  float64
	}{
		"its headers showed all of it":  {200, 0, 200},
		"they showed none":              {590, 0, 200},
		"they showed a part":            {400, 0, 200},
		"it was regained while it ran":  {590, time.Minute, 600},
		"a part was regained meanwhile": {590, 10 * time.Second, 300},
	} {
		book, p := newBucket(600)
		now := start.Add(time.Hour) // what is spilt before it leaves is no help to it
		p.Reserve(now, &event.Intent{ID: "i", Cost: 10}, true)
		f := book.Flights["i"]
		p.See(now, &Reading{Limits: event.Limits{Limit: 600, Remaining: c.shown, Period: time.Minute}, Flight: f})
		p.SettleEstimate(now.Add(c.took), f, 400, true)
		if got := p.Level(now.Add(c.took)); got != c.want {
			t.Errorf("%s: the level is %v, want %v", name, got, c.want)
		}
	}
}

func TestABurstHoldsWhateverTheHeadersShow(t *testing.T) {
	book, p := newBucket(500)
	limits := event.Limits{Limit: 600, Remaining: 500, Period: time.Minute, Burst: 10}
	p.See(start, &Reading{Limits: limits})
	p.Reserve(start, &event.Intent{ID: "i", Cost: 10}, true)
	p.See(start, &Reading{Limits: limits, Flight: book.Flights["i"]})
	wantFree(t, p, start, 0)
	wantFree(t, p, start.Add(time.Minute), 10)
	limits.Burst = 0
	p.See(start, &Reading{Limits: limits, Flight: book.Flights["i"]})
	wantFree(t, p, start, 490)
}
