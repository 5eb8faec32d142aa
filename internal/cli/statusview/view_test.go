package statusview

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

func busy() *api.Status {
	now := time.Unix(1_800_000_000, 0)
	return &api.Status{Status: api.Warning, Time: now, Listen: "127.0.0.1:7467", Problems: []string{"core of user:ada may run dry"},
		Pools: []api.Pool{
			{Owner: "ghes", Resource: "core", Status: api.OK, Unmetered: true},
			{Owner: "user:ada", Resource: "core", Status: api.Warning, Limit: 5000, Remaining: 1250, Held: 3,
				Reset: now.Unix() + 1800, WindowSeconds: 3600,
				Forecast: api.Forecast{BurnRate: 1.4, P50: new(900.0), P99: new(61.0), PExhaustion: 0.97},
				Agents:   []api.Agent{{ID: "crawler\x1b[2J\n", Used: 3000, Held: 3}, {ID: "発売の仕事をする代理人の長い名前", Used: 750}}},
		}}
}

func expect(t *testing.T, got string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile(pattern).MatchString(got) {
			t.Errorf("no match for %s in:\n%s", pattern, got)
		}
	}
	if strings.Contains(got, "\x1b") {
		t.Errorf("an escape reached the terminal: %q", got)
	}
}

func TestTable(t *testing.T) {
	s := busy()
	s.Fleet = &api.Fleet{Node: "a", Nodes: []api.Node{{ID: "a", Status: api.OK}, {ID: "b\a", Status: api.OK, PolicyHash: "f00d", PolicyDiffers: true}}}
	var out strings.Builder
	if err := (Screen{Width: 80}).Table(&out, s, "ratelord"); err != nil {
		t.Fatal(err)
	}
	expect(t, out.String(), `! core of user:ada may run dry`, `Redis cannot be reached`, `a \(this one\)`, `b\\a +ok +f00d \(differs\)`,
		`user:ada\n  core +warning +1250/5000 +30m00s +15m00s +97% +crawler\\x1b\[2J\\n \(3000\)\nghes\n  core +ok +no limit`)
}

func TestTableLeadsWithWhatIsWrongAndHowToStopIt(t *testing.T) {
	s := busy()
	s.Pools[1].State, s.Pools[1].Summary, s.Pools[1].Culprits, s.Problems = api.Empty, "It is empty.", []string{"it's", "w-?"}, []string{"It is empty."}
	s.Pools = append(s.Pools, api.Pool{Owner: "anthropic:o", Resource: "m/requests", Status: api.OK, State: api.Pacing, Summary: "It is paced.",
		Refills: true, Limit: 50, WindowSeconds: 60})
	s.Overrides = []api.Override{{Kind: api.Pause, Agent: "ci-*"}}
	var out strings.Builder
	bill := &report.Bill{Rows: []report.BillRow{{Key: "coder", Costs: report.Costs{Calls: 2, USD: 40 * event.Cent, Output: 70}}}}
	if err := errors.Join(Screen{Width: 80}.Table(&out, s, "ratelord"), Costs(&out, bill)); err != nil {
		t.Fatal(err)
	}
	expect(t, out.String(), `^ratelord : warning\n! It is empty.\nTo stop it: ratelord pause 'it'\\''s' 'w-\?' --for 1h\nIt is paced.\nci-\* is paused until it is resumed.\n`,
		`core +empty`, `m/requests +pacing +0/50 +\+50/min`, `TOKENS OUT\ncoder +2 +\$0.40 +0 +70\n$`)
}

func TestBarsAreToScale(t *testing.T) {
	frame := strings.Join(Screen{Width: 86, Height: 24}.Lines(busy(), nil), "\n")
	expect(t, frame, `core of user:ada  warning, 3 held`, `left +━{10}┈{30} +1250/5000`,
		`dry in +━{10}┈{30} +15m00s  P99 1m01s`, `reset in +━{20}┈{20} +30m00s  risk 97%`, `crawler\S+ +━{24}┈{16} +3000 used  3 held`)
}

func TestEmptyAndUnreachableStatesSayWhatToDo(t *testing.T) {
	screen, gone := Screen{Width: 60, Height: 24}, errors.New("no daemon is running")
	expect(t, strings.Join(screen.Lines(&api.Status{}, nil), "\n"), `ratelord run --`, `ratelord demo`)
	expect(t, strings.Join(screen.Lines(nil, gone), "\n"), `^no daemon is running. Trying again`)
	expect(t, strings.Join(screen.Lines(busy(), gone), "\n"), `^no daemon`, `Last seen at`, `1250/5000`)
}

func TestPoolsThatDoNotFitAreCounted(t *testing.T) {
	s := busy()
	for i := range 20 {
		s.Pools = append(s.Pools, api.Pool{Owner: fmt.Sprint("idle-", i), Status: api.OK})
	}
	expect(t, strings.Join(Screen{Width: 80, Height: 12}.Lines(s, nil), "\n"), `user:ada  warning`, `and 21 more`)
}

func TestAFrameFitsAnyScreen(t *testing.T) {
	styles := regexp.MustCompile("\x1b\\[[0-9]+m")
	rapid.Check(t, func(t *rapid.T) {
		screen := Screen{Width: rapid.IntRange(1, 130).Draw(t, "width"), Height: rapid.IntRange(1, 20).Draw(t, "height"), Color: true}
		s := busy()
		s.Pools[1].Owner = rapid.String().Draw(t, "owner")
		s.Pools[1].Remaining = rapid.Float64().Draw(t, "remaining")
		lines := screen.Lines(s, nil)
		if len(lines) > screen.Height {
			t.Fatalf("%d lines", len(lines))
		}
		for _, line := range lines {
			if line = styles.ReplaceAllString(line, ""); columns(line) > screen.Width || strings.ContainsAny(line, "\x1b\n\r") {
				t.Fatalf("%q", line)
			}
		}
	})
}

// crowded has thirty owners with long names, each with a hold, a budget and a back-off.
func crowded() *api.Status {
	s := busy()
	for i := range 30 {
		owner, agent := fmt.Sprintf("anthropic:6f1c2a9e-77b0-4c1d-9a3e-%012d", i), fmt.Sprint("nightly-dependency-upgrade-worker-", i)
		s.Pools = append(s.Pools, api.Pool{
			Owner: owner, Resource: "claude-sonnet-4-5-20250929/output_tokens", Status: api.OK, State: api.Pacing,
			Limit: 2e6, Remaining: 1e6, Refills: true, WindowSeconds: 60,
			Agents: []api.Agent{{ID: event.DaemonAgent, Used: 1e6}, {ID: agent, Used: 999}},
			Holds:  []api.Hold{{Agent: agent, Requests: 2, WaitedSeconds: float64(i), WaitsFor: "room in its budget", IntentID: "i1"}},
		})
		s.Budgets = append(s.Budgets, api.Budget{Agent: agent, Unit: api.USD, Cap: 50, Used: float64(i), RunsOut: s.Time.Add(time.Hour)})
		s.BackOffs = append(s.BackOffs, api.BackOff{ID: "b1", Owner: owner, Covers: "all calls", Cause: "quota", Until: s.Time.Add(time.Minute)})
	}
	return s
}

func TestThirtyOwnersFitEightyColumns(t *testing.T) {
	var table strings.Builder
	screen := Screen{Width: 80, Height: 50}
	if err := screen.Table(&table, crowded(), "ratelord"); err != nil {
		t.Fatal(err)
	}
	for _, view := range []string{table.String(), strings.Join(screen.Lines(crowded(), nil), "\n")} {
		for line := range strings.SplitSeq(view, "\n") {
			if columns(line) > 80 || strings.Contains(line, event.DaemonAgent) {
				t.Errorf("too wide, or the daemon's own: %q", line)
			}
		}
		expect(t, strings.Join(strings.Fields(view), " "), `Held now: \S+-29, 2 in \S+ of \S+, has waited 29s for room in its budget`,
			`all calls, for another 1m00s \(quota; backoffs lift b1\)`, `Budgets: \S+-29 has used \$29.00 of \$50.00, runs out in 1h00m`)
	}
	expect(t, table.String(), `20250929/output_tokens\n +pacing .*17 \(999\)`)
}
