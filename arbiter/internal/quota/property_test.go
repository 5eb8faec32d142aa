package quota

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/schema/event"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

const (
	limit  = 60
	period = time.Minute
)

// A server is a provider's side of one pool. charge takes a cost, and reports false if there was no room for it.
type server interface {
	charge(now time.Time, cost float64) (event.Limits, bool)
}

type windowServer struct {
	used  float64
	reset time.Time
}

func (s *windowServer) charge(now time.Time, cost float64) (event.Limits, bool) {
	if !now.Before(s.reset.Add(ResetGrace)) {
		*s = windowServer{reset: now.Truncate(time.Second).Add(period)}
	}
	s.used += cost
	return event.Limits{Limit: limit, Remaining: limit - s.used, Reset: s.reset}, s.used <= limit
}

type bucketServer struct {
	level float64
	at    time.Time
}

func (s *bucketServer) charge(now time.Time, cost float64) (event.Limits, bool) {
	s.level = min(limit, s.level+limit*now.Sub(s.at).Seconds()/period.Seconds()) - cost
	s.at = now
	return event.Limits{Limit: limit, Remaining: math.Floor(s.level), Period: period}, s.level > -1e-6
}

// traffic sends whatever the pool says is free. Answers come in any order, or are lost.
type traffic struct {
	book    *Book
	pool    *Pool
	server  server
	now     time.Time
	sent    int
	answers []pending
}

type pending struct {
	in     *event.Intent
	spent  float64
	limits event.Limits
}

func (tr *traffic) send(t *rapid.T) {
	estimate := rapid.IntRange(1, 9).Draw(t, "estimate")
	if tr.pool.Free(tr.now) < float64(estimate) {
		return
	}
	tr.sent++
	in := &event.Intent{ID: fmt.Sprint(tr.sent), Cost: float64(estimate)}
	tr.pool.Reserve(tr.now, in, tr.sent%2 == 0)
	spent := float64(rapid.IntRange(1, estimate).Draw(t, "cost"))
	limits, served := tr.server.charge(tr.now, spent)
	if !served {
		t.Fatalf("the provider refused %v, though %v more were thought free", spent, tr.pool.Free(tr.now))
	}
	tr.answers = append(tr.answers, pending{in, spent, limits})
}

func (tr *traffic) end(i int, seen bool) {
	a := tr.answers[i]
	tr.answers = slices.Delete(tr.answers, i, i+1)
	f, _ := tr.pool.FlightOf(tr.now, a.in, 0)
	if seen {
		tr.pool.See(tr.now, &Reading{Limits: a.limits, Flight: f, Cost: a.spent})
	} else {
		a.spent = f.Cost
	}
	tr.pool.EndFlight(a.in, f, a.spent)
	tr.pool.Settle(tr.now, f.Cost, a.spent, seen)
}

func (tr *traffic) pass(d time.Duration) {
	tr.now = tr.now.Add(d)
	tr.pool.Advance(tr.now)
}

func (tr *traffic) endAll() {
	for len(tr.answers) > 0 {
		tr.end(0, true)
	}
}

func runTraffic(t *rapid.T, s server) *traffic {
	tr := &traffic{server: s, now: start}
	tr.book, tr.pool = newPool()
	tr.pool.Learnt = period
	first, _ := s.charge(start, float64(rapid.IntRange(1, limit).Draw(t, "spent before")))
	tr.pool.See(start, &Reading{Limits: first, Flight: Flight{Sent: start}})
	t.Repeat(map[string]func(*rapid.T){
		"send": tr.send,
		"burst": func(t *rapid.T) {
			for range 8 {
				tr.send(t)
			}
		},
		"end": func(t *rapid.T) {
			if len(tr.answers) > 0 {
				tr.end(rapid.IntRange(0, len(tr.answers)-1).Draw(t, "which"), rapid.Bool().Draw(t, "seen"))
			}
		},
		"blink": func(*rapid.T) { tr.pass(10 * time.Millisecond) },
		"pause": func(t *rapid.T) {
			tr.endAll() // no answer takes that long
			tr.pass(time.Duration(rapid.IntRange(1, 40).Draw(t, "seconds")) * time.Second)
		},
		"": func(t *rapid.T) {
			remaining, free := tr.pool.Remaining(tr.now), tr.pool.Free(tr.now)
			if remaining < 0 || remaining > limit || free >= remaining+1 {
				t.Fatalf("%v remain and %v are free, of %v", remaining, free, limit)
			}
		},
	})
	return tr
}

func TestWhatIsFreeIsNeverRefusedAndAllComesBack(t *testing.T) {
	for kind, newServer := range map[string]func() server{
		"window": func() server { return &windowServer{} },
		"bucket": func() server { return &bucketServer{level: limit, at: start} },
	} {
		t.Run(kind, rapid.MakeCheck(func(t *rapid.T) {
			tr := runTraffic(t, newServer())
			tr.endAll()
			tr.pass(2*period + ResetGrace)
			p := tr.pool
			if p.Free(tr.now) != limit || p.Flying != 0 || len(tr.book.Flights) > 0 || tr.book.Exempt != 0 {
				t.Fatalf("after a rest %v are free, with %+v in flight", p.Free(tr.now), tr.book.Flights)
			}
		}))
	}
}

func TestTheOrderOfAWindowsAnswersDecidesNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shown := rapid.SliceOfN(rapid.IntRange(0, 99), 1, 12).Draw(t, "remaining")
		_, p := newPool()
		for _, remaining := range shown {
			see(p, float64(remaining))
		}
		if least := float64(slices.Min(shown)); p.Remaining(start) != least {
			t.Fatalf("%v remain, but an answer showed %v", p.Remaining(start), least)
		}
	})
}

func TestAReservationGivesOutNoMoreThanItHolds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		book, p := newPool()
		see(p, 100)
		reserved := float64(rapid.IntRange(1, 50).Draw(t, "reserved"))
		book.Approve(&event.Intent{ID: "r", Cost: reserved, Draws: map[string]float64{"core": 1}, Lifetime: period}, start)
		var asked float64
		for i, cost := range rapid.SliceOfN(rapid.IntRange(1, 9), 0, 10).Draw(t, "costs") {
			p.Reserve(start, &event.Intent{ID: fmt.Sprint(i), Resource: "core", Cost: float64(cost), Reservation: "r"}, false)
			asked += float64(cost)
			if want := 100 - max(reserved, asked); p.Free(start) != want {
				t.Fatalf("with %v asked of %v reserved, %v are free; want %v", asked, reserved, p.Free(start), want)
			}
		}
	})
}
