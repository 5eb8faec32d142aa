package health

import (
	"fmt"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func at(seconds int) time.Time { return time.Unix(1e9+int64(seconds), 0) }

func TestAPauseDoublesUntilItIsForgotten(t *testing.T) {
	var p Pause
	now := at(0)
	for _, minutes := range []time.Duration{1, 2, 4, 8, 16, 16} {
		p.Extend(now, now, 0)
		p.Extend(now.Add(time.Second), now.Add(-time.Second), 0) // was in flight already
		if p.Left(now) != minutes*time.Minute {
			t.Fatalf("paused for %v, want %d minutes", p.Left(now), minutes)
		}
		now = p.Until
	}
	now = now.Add(pauseMemory + time.Second)
	if p.Extend(now, now, 0); p.Left(now) != firstPause {
		t.Fatalf("after a quiet spell, paused for %v", p.Left(now))
	}
}

func TestARetoldPauseDoesNotGrow(t *testing.T) {
	var p Pause
	p.Adopt(at(0), at(0), time.Minute)
	p.Adopt(at(1), at(1), 59500*time.Millisecond)
	if !p.Until.Equal(at(60)) {
		t.Fatalf("the pause ends at %v", p.Until)
	}
}

func TestAnOutageLetsOneTrialGoAndEndsWithASuccess(t *testing.T) {
	var o Outage
	in := &event.Intent{Agent: "a", Cost: 1}
	for range outageFailures {
		o.Observe(at(0), at(0), in, &event.Usage{Outcome: event.Failed})
	}
	blocked := func(seconds int) bool { _, blocked := o.Blocks(at(seconds)); return blocked }
	if !blocked(1) || blocked(2) {
		t.Fatalf("no trial after 2 s: %+v", o)
	}
	if o.NoteSent(at(2), in); !blocked(2) {
		t.Fatal("a second trial may go beside the first")
	}
	if o.Observe(at(3), at(2), in, &event.Usage{Status: 200}); blocked(3) {
		t.Fatal("a success did not lift the stop")
	}
}

func TestAnOutageNeedsEvidenceFromMoreThanOnePlace(t *testing.T) {
	for name, c := range map[string]struct {
		of   func(i string) event.Intent
		down bool
	}{
		"one agent on one route":      {func(i string) event.Intent { return event.Intent{Route: "/r", Path: i, Scope: i} }, false},
		"two agents on one route":     {func(i string) event.Intent { return event.Intent{Agent: fmt.Sprint(i[0] % 2), Route: "/r"} }, false},
		"many agents on one route":    {func(i string) event.Intent { return event.Intent{Agent: i, Route: "/r"} }, true},
		"one agent on one repository": {func(i string) event.Intent { return event.Intent{Route: i, Scope: "repo:o/r"} }, false},
		"many agents on many routes":  {func(i string) event.Intent { return event.Intent{Agent: i, Route: i, Scope: "repo:o/r"} }, true},
	} {
		var o Outage
		for i := range outageFailures {
			o.Observe(at(0), at(0), new(c.of(fmt.Sprint(i))), &event.Usage{Status: 500})
		}
		if o.Down(at(0)) != c.down {
			t.Errorf("%s: want a stop=%v", name, c.down)
		}
	}
}

func TestOneBrokenRouteCannotKeepUpAStop(t *testing.T) {
	var o Outage
	for range outageFailures {
		o.Observe(at(0), at(0), &event.Intent{}, &event.Usage{Outcome: event.Failed})
	}
	for range outageFailures {
		o.Observe(at(1), at(1), &event.Intent{Agent: "crawler", Route: "/broken", Cost: 1}, &event.Usage{Status: 500})
	}
	if o.Down(at(1)) {
		t.Fatal("the stop lasts although only one route fails")
	}
}
