package quota

import (
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

var start = time.Unix(1e9, 0).UTC()

func newPool() (*Book, *Pool) {
	book, p := NewBook(), &Pool{}
	p.Bind(&book, "core", time.Hour)
	return &book, p
}

func see(p *Pool, remaining float64) {
	p.See(start, &Reading{Limits: event.Limits{Limit: 100, Remaining: remaining, Reset: start.Add(time.Hour)}, Flight: Flight{Sent: start}})
}

func wantFree(t *testing.T, p *Pool, now time.Time, want float64) {
	t.Helper()
	if p.Advance(now); p.Free(now) != want {
		t.Fatalf("%v are free, want %v", p.Free(now), want)
	}
}

func TestALateAnswerGivesNothingBack(t *testing.T) {
	_, p := newPool()
	see(p, 40)
	see(p, 41)
	wantFree(t, p, start, 40)
	wantFree(t, p, start.Add(time.Hour), 40)
	wantFree(t, p, start.Add(time.Hour+ResetGrace), 100)
}

func TestFlightsDebtsAndReservationsAreNotFree(t *testing.T) {
	book, p := newPool()
	see(p, 90)
	declared := &event.Intent{ID: "r", Declared: true, Cost: 10, Draws: map[string]float64{"core": 2}, Lifetime: time.Minute}
	book.Approve(declared, start)
	wantFree(t, p, start, 70)
	in := &event.Intent{ID: "i", Resource: "core", Cost: 5, Reservation: "r"}
	p.Reserve(start, in, false)
	wantFree(t, p, start, 70)
	p.EndFlight(in, book.Flights["i"], 3)
	p.Settle(start, 5, 3, false)
	wantFree(t, p, start, 70)
	book.End(start, declared)
	wantFree(t, p, start, 87)
}
