package share

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/schema/event"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

var (
	start  = time.Unix(1e9, 0)
	hourly = Size{Limit: 5000, Window: time.Hour}
)

func intent(agent string) *event.Intent { return &event.Intent{Agent: agent, Urgency: event.Normal} }

func supply(s *Shares, free, toReset float64) *Supply {
	p := &Supply{Size: hourly, Now: start, Free: free, KeepBack: 0.1, ToReset: toReset, Priority: func(string) int { return 0 }}
	s.Divide(p, nil)
	return p
}

func room(s *Shares, p *Supply, in *event.Intent) float64 {
	return math.Floor(s.Standing(p, s.KeyOf(in), in.Agent, 1).Room)
}

func TestNamesThatDifferInANumberAreOne(t *testing.T) {
	for agent, name := range map[string]string{
		"ci-1017": "ci-#", "ci-7": "ci-#", "job12-retry": "job#-retry", "run_9f3ac1": "run_#", "1.2.3": "#.#.#", "größe-12": "größe-#",
		"s3-sync": "s3-sync", "k8s": "k8s", "g0": "g0", "decade": "decade",
	} {
		if got := Name(agent); got != name {
			t.Errorf("%s is %s, want %s", agent, got, name)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		if name := Name(rapid.StringMatching(`[a-z0-9é_-]{0,12}`).Draw(t, "agent")); strings.Contains(name, "00") {
			t.Fatalf("%q still has a number", name)
		}
	})
}

func TestRoomIsMaxMinFair(t *testing.T) {
	var s Shares
	big, small := intent("big"), intent("small")
	for in, used := range map[*event.Intent]float64{big: 1500, small: 900} {
		s.Spend(hourly, in, used)
		s.Throttle(start, time.Hour, s.KeyOf(in), start, Why{})
	}
	p := supply(&s, 2600, 1800)
	if got := [2]float64{room(&s, p, big), room(&s, p, small)}; got != [2]float64{750, 1350} {
		t.Fatalf("rooms of %v, want half of 4,500 each, less what they used", got)
	}
}

func TestWhatIsKeptBackGoesToNewcomersAndUrgentWork(t *testing.T) {
	var s Shares
	crawler, urgent := intent("crawler"), &event.Intent{Agent: "release", Urgency: event.High}
	s.Spend(hourly, crawler, 4500)
	p := supply(&s, 500, 360)
	if got := [3]float64{room(&s, p, crawler), room(&s, p, intent("new")), room(&s, p, urgent)}; got != [3]float64{0, 333, 490} {
		t.Fatalf("at minute 54 the crawler, a newcomer and urgent work have %v", got)
	}
	if got := room(&s, supply(&s, 500, 180), crawler); got != 250 {
		t.Fatalf("at minute 57 the crawler has %v, want half of what was kept", got)
	}
}

func TestARunThatTakesMuchIsSplitFromItsName(t *testing.T) {
	var s Shares
	loop, job := intent("gh"), intent("gh")
	loop.Run, job.Run = "one", "two"
	s.Spend(hourly, job, 60)
	if s.Spend(hourly, loop, 1000); s.KeyOf(loop) != s.KeyOf(job) {
		t.Fatal("split too early")
	}
	s.Spend(hourly, loop, 3440)
	if p := supply(&s, 500, 1800); room(&s, p, loop) != 0 || room(&s, p, job) == 0 {
		t.Fatalf("the loop has %v and the job %v", room(&s, p, loop), room(&s, p, job))
	}
	s.GoShort(loop, start)
	if s.NewWindow(start, hourly); s.KeyOf(loop) == s.KeyOf(job) {
		t.Fatal("the runaway rejoined its name")
	}
	if s.NewWindow(start.Add(time.Hour), hourly); s.KeyOf(loop) != s.KeyOf(job) {
		t.Fatal("it stays apart after it has stopped")
	}
}

func TestABurstIsNotExtrapolatedAndEnds(t *testing.T) {
	var s Shares
	now := start
	for range 600 {
		now = now.Add(100 * time.Millisecond)
		s.Ask(now, hourly, intent("job"), 1)
	}
	use := func(after time.Duration) (u Use) {
		s.Uses(now.Add(after), hourly, 3000, func(_ Key, use Use) { u = use })
		return u
	}
	if running, ended := use(time.Second), use(10*time.Second); !running.Job || running.Outlook.Rate < 5 || ended.Outlook.Rate != 0 {
		t.Fatalf("running: %+v; ended: %+v", running, ended)
	}
}

func TestOnlyRepeatsWithinARunAreALoop(t *testing.T) {
	for name, c := range map[string]struct {
		keys, runs int
		// rest is the silence after every round of keys.
		rest  time.Duration
		class Class
	}{
		"a loop": {3, 1, 0, Loop}, "a loop over many": {40, 1, 0, Loop}, "a slow poller": {1, 1, time.Minute, Loop},
		"a job": {2000, 1, 0, Heavy}, "a matrix of equal jobs": {20, 100, 0, Heavy},
		"a job with the same calls in each run, and no run id": {20, 1, 4 * time.Minute, Heavy},
	} {
		var s Shares
		in, now := intent("a"), start
		for i := range 2000 {
			if i%c.keys == 0 {
				now = now.Add(c.rest)
			}
			in.Key, in.Run = uint64(1+i%c.keys), fmt.Sprint(i*c.runs/2000)
			s.Ask(now, hourly, in, 1)
			s.Spend(hourly, in, 1)
			s.Paid(in)
		}
		if got := s.Standing(supply(&s, 3000, 1800), s.KeyOf(in), "a", 1).Class; got != c.class {
			t.Errorf("%s is %v, want %v", name, got, c.class)
		}
	}
}

func TestRoomNeverReachesIntoWhatMustBeKept(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var s Shares
		var all []*event.Intent
		free := hourly.Limit
		for _, name := range []string{"a", "b", "c", "d"} {
			in, used := &event.Intent{Agent: name, Urgency: event.Urgency(rapid.IntRange(1, 3).Draw(t, "urgency"))}, rapid.Float64Range(0, free).Draw(t, "used")
			s.Ask(start, hourly, in, 1)
			if s.Spend(hourly, in, used); rapid.Bool().Draw(t, "paced") {
				s.Throttle(start, time.Hour, s.KeyOf(in), start, Why{})
			}
			all, free = append(all, in), free-used
		}
		p := supply(&s, free, rapid.Float64Range(0.05, 3600).Draw(t, "to reset"))
		for _, in := range all {
			st := s.Standing(p, s.KeyOf(in), in.Agent, 1)
			if pace := s.Pace(p, &st, 1, start, false); !(st.Room <= max(0, free-st.Kept)+1e-3) || st.Room < 1 && pace.Sentence("a") == "" {
				t.Fatalf("%v free: %+v, %+v", free, st, pace)
			}
		}
	})
}
