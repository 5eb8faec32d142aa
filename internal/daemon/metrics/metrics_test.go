package metrics

import (
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

var start = time.Unix(1_800_000_000, 0)

func metricsOf(status api.Status) *Metrics {
	return New(Options{Status: func() api.Status { return status }, CacheBytes: func() int64 { return 512 }})
}

func intent(agent, workload string) *event.Intent {
	return &event.Intent{Agent: agent, Workload: workload, Owner: "user:ada", Resource: "core", Cost: 1}
}

func approval(agent, workload string, at time.Time) *event.Record {
	return &event.Record{Time: at, Types: event.IntentSubmitted | event.IntentDecided,
		Intent: intent(agent, workload), Verdict: &event.Verdict{Decision: event.Approve}}
}

func usage(u event.Usage) *event.Record {
	return &event.Record{Time: start, Types: event.UsageObserved, Intent: intent("bot", "issues"), Usage: &u}
}

// series maps each line's name and labels to its value.
type series map[string]float64

func exposition(t rapid.TB, m *Metrics) string {
	t.Helper()
	w := httptest.NewRecorder()
	m.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	if w.Code != http.StatusOK {
		t.Fatalf("scrape: %d %.300s", w.Code, w.Body)
	}
	return w.Body.String()
}

func scraped(t rapid.TB, m *Metrics) series {
	t.Helper()
	all := series{}
	for line := range strings.Lines(exposition(t, m)) {
		if i := strings.LastIndexByte(line, ' '); line[0] != '#' {
			all[line[:i]], _ = strconv.ParseFloat(strings.TrimSpace(line[i:]), 64)
		}
	}
	return all
}

func (s series) matching(parts ...string) (count int, sum float64) {
next:
	for name, value := range s {
		for _, part := range parts {
			if !strings.Contains(name, part) {
				continue next
			}
		}
		count, sum = count+1, sum+value
	}
	return count, sum
}

func (s series) expect(t *testing.T, want series) {
	t.Helper()
	for name, value := range want {
		if got, found := s[name]; !found || got != value {
			t.Errorf("%s = %v (present: %v), want %v", name, got, found, value)
		}
	}
}

func TestRecordsAreCounted(t *testing.T) {
	m := metricsOf(api.Status{})
	decided := func(v event.Verdict) *event.Record {
		return &event.Record{Time: start, Types: event.IntentDecided, Intent: intent("bot", "issues"), Verdict: &v}
	}
	notice := func(kind event.Type, amount float64) *event.Record {
		return &event.Record{Time: start, Types: kind, Intent: &event.Intent{}, Notice: &event.Notice{Amount: amount}}
	}
	for _, r := range []*event.Record{
		approval("bot", "issues", start), approval("bot", "issues", start),
		{Time: start, Types: event.IntentSubmitted, Intent: intent("bot", "issues"), Verdict: &event.Verdict{Reason: event.PolicyWait}},
		decided(event.Verdict{Decision: event.Modified, Reason: event.PolicyWait, Wait: 2 * time.Second}),
		{Time: start, Types: event.IntentDecided | event.UsageObserved, Intent: intent("bot", "issues"),
			Verdict: &event.Verdict{Decision: event.Modified, Reason: event.ServedStale, Stale: true},
			Usage:   &event.Usage{Outcome: event.Unsent, Saved: 1, Cache: event.CacheStale}},
		usage(event.Usage{Status: 200, Cost: 3, Elapsed: time.Second, Cache: event.CacheMiss}),
		usage(event.Usage{Status: 304, Saved: 1, Elapsed: time.Second, Cache: event.CacheRevalidated}),
		usage(event.Usage{Outcome: event.Unsent, Saved: 5, Cache: event.CacheCoalesced}),
		usage(event.Usage{Status: 403, Refusal: event.RefusedPace}),
		usage(event.Usage{Status: 502}), usage(event.Usage{Outcome: event.Failed}), usage(event.Usage{Outcome: event.Lost, Cost: 1}),
		notice(event.DriftDetected, -40), notice(event.PolicyUpdated, 0), notice(event.PolicyError, 0), notice(event.RiskAlert, 0),
	} {
		m.Observe(r)
	}
	const who = `{agent="bot",owner="user:ada",resource="core",workload="issues"}`
	got := scraped(t, m)
	got.expect(t, series{
		`ratelord_verdicts_total{agent="bot",decision="approve",owner="user:ada",reason="",resource="core",workload="issues"}`: 2,
		"ratelord_cost_total" + who:                           4,
		"ratelord_saved_requests_total" + who:                 3,
		"ratelord_saved_points_total" + who:                   7,
		`ratelord_hold_seconds_sum{urgency="normal"}`:         2,
		`ratelord_hold_seconds_count{urgency="normal"}`:       1,
		`ratelord_upstream_duration_seconds_count`:            4,
		`ratelord_upstream_duration_seconds_sum`:              2,
		`ratelord_upstream_errors_total{kind="server_error"}`: 1,
		`ratelord_upstream_errors_total{kind="unreachable"}`:  1,
		`ratelord_upstream_errors_total{kind="broken_off"}`:   1,
		`ratelord_upstream_refusals_total{kind="secondary"}`:  1,
		`ratelord_upstream_refusals_total{kind="quota"}`:      0,
		`ratelord_cache_requests_total{result="stale"}`:       1,
		`ratelord_cache_requests_total{result="coalesced"}`:   1,
		`ratelord_drift_detections_total`:                     1,
		`ratelord_drift_units_total`:                          40,
		`ratelord_policy_updates_total`:                       1,
		`ratelord_policy_errors_total`:                        1,
		`ratelord_risk_alerts_total`:                          1,
	})
	if _, verdicts := got.matching("ratelord_verdicts_total"); verdicts != 4 {
		t.Errorf("%v verdicts, want 4: the start of a hold is not one", verdicts)
	}
}

func TestGaugesFollowTheStatus(t *testing.T) {
	got := scraped(t, metricsOf(api.Status{
		Status: api.Degraded, Policy: api.Policy{Error: "line 3"}, Ledger: api.Ledger{Bytes: 99, Error: "disk full"},
		Fleet: &api.Fleet{Nodes: []api.Node{{ID: "a"}, {ID: "b", PolicyDiffers: true}}},
		Pools: []api.Pool{
			{Owner: "o", Resource: "core", Status: api.Warning, Limit: 5000, Remaining: 70, Reset: 1234, Held: 2,
				Forecast: api.Forecast{P99: new(30.0), PExhaustion: 0.4}, Agents: []api.Agent{{ID: "bot", Used: 11}}},
			{Owner: "ghes", Resource: "core", Unmetered: true},
		},
	}))
	const pool = `owner="o",resource="core"}`
	got.expect(t, series{
		"ratelord_status": 2, "ratelord_ledger_healthy": 0, "ratelord_ledger_bytes": 99, "ratelord_cache_bytes": 512,
		"ratelord_policy_last_reload_successful": 0, "ratelord_pools": 2,
		"ratelord_fleet_connected": 0, "ratelord_fleet_nodes": 2, "ratelord_fleet_policy_mismatches": 1,
		"ratelord_pool_status{" + pool: 1, "ratelord_pool_limit{" + pool: 5000, "ratelord_pool_remaining{" + pool: 70,
		"ratelord_pool_held{" + pool: 2, "ratelord_pool_reset_timestamp_seconds{" + pool: 1234,
		"ratelord_pool_exhaustion_probability{" + pool:                      0.4,
		`ratelord_pool_time_to_exhaustion_seconds{confidence="p99",` + pool: 30,
		`ratelord_pool_time_to_exhaustion_seconds{confidence="p50",` + pool: math.Inf(1),
		`ratelord_agent_used{agent="bot",` + pool:                           11,
	})
	if n, _ := got.matching("ratelord_pool_remaining", "ghes"); n != 0 {
		t.Error("a pool with no limit is reported as empty")
	}
}

func TestPastTheCapOnPoolsTheBusiestStay(t *testing.T) {
	var status api.Status
	for i := range maxPools + 5 {
		status.Pools = append(status.Pools, api.Pool{Owner: fmt.Sprint("made-up-", i), Resource: "core", Limit: 60, Remaining: 59})
	}
	status.Pools = append(status.Pools, api.Pool{Owner: "busy", Resource: "core", Limit: 5000, Remaining: 10})
	got := scraped(t, metricsOf(status))
	got.expect(t, series{`ratelord_pool_remaining{owner="busy",resource="core"}`: 10, "ratelord_pools": maxPools + 6})
	if n, _ := got.matching("ratelord_pool_remaining"); n != maxPools {
		t.Errorf("%d pools have series, want %d", n, maxPools)
	}
}

func TestAFloodOfNamesNeitherEvictsNorLocksOut(t *testing.T) {
	m := metricsOf(api.Status{})
	m.Observe(approval("veteran", "issues", start))
	const flood = 30_000
	for i := range flood {
		m.Observe(approval(fmt.Sprint("made-up-", i), "issues", start))
		if i > flood/2 && i%100 == 0 {
			m.Observe(approval("newcomer", "issues", start))
			m.Observe(approval("inventive", fmt.Sprint("workload-", i), start))
		}
	}
	got := scraped(t, m)
	if n, sum := got.matching("ratelord_verdicts_total"); n > maxAccounts*6/10 || sum != 1+flood+2*149 {
		t.Errorf("%d series count %v verdicts", n, sum)
	}
	for agent, least := range map[string]float64{"veteran": 1, "newcomer": 130, "inventive": 130, event.OtherAgent: flood - maxAccounts} {
		if _, sum := got.matching("ratelord_verdicts_total", `agent="`+agent+`"`); sum < least {
			t.Errorf("%s has %v verdicts, want at least %v", agent, sum, least)
		}
	}
}

func TestAFullTableMakesRoomOnceTheFloodIsIdle(t *testing.T) {
	m := metricsOf(api.Status{})
	for i := range maxAccounts + 20 {
		r := approval(fmt.Sprint("made-up-", i), "issues", start)
		for n := 0; n < maxAccounts && m.accounts.open[spender{r.Intent.Agent, "issues", "user:ada", "core"}] == nil; n++ {
			m.Observe(r)
		}
	}
	if n := len(m.accounts.open); n < maxAccounts-1 || n > maxAccounts {
		t.Fatalf("%d accounts after a persistent flood, want the cap of %d", n, maxAccounts)
	}
	m.Observe(approval("made-up-0", "issues", start.Add(time.Hour)))
	m.Observe(approval("newcomer", "issues", start.Add(61*time.Minute)))
	got := scraped(t, m)
	all, _ := got.matching("ratelord_verdicts_total")
	if newcomer, _ := got.matching("ratelord_verdicts_total", "newcomer"); newcomer != 1 || all != 2 {
		t.Errorf("%d series, %d of them the newcomer's; want it and the one still in use", all, newcomer)
	}
}

func TestNoNameBreaksAScrape(t *testing.T) {
	long := strings.Repeat("é", maxLabelBytes)
	names := rapid.OneOf(rapid.String(), rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) }),
		rapid.SampledFrom([]string{"\xff", `\xff`, "\x1b[2J", "a\n\"", long + "1", long + "2", "x" + long}))
	rapid.Check(t, func(t *rapid.T) {
		var status api.Status
		drawn := rapid.SliceOf(names).Draw(t, "names")
		for _, name := range drawn {
			status.Pools = append(status.Pools, api.Pool{Owner: name, Limit: 1, Agents: []api.Agent{{ID: long + name}, {ID: long}}})
		}
		m := metricsOf(status)
		for _, name := range drawn {
			m.Observe(approval(name, name, start))
		}
		got := scraped(t, m)
		if _, sum := got.matching("ratelord_verdicts_total"); int(sum) != len(drawn) {
			t.Fatalf("%v verdicts, want %d", sum, len(drawn))
		}
		if n, _ := got.matching("\x1b"); n > 0 {
			t.Fatal("a terminal escape reached a label")
		}
	})
}

func TestObservingWhileScrapingLosesNothing(t *testing.T) {
	m := metricsOf(api.Status{})
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for i := range 1000 {
				m.Observe(approval(fmt.Sprint("bot-", i%50), "issues", start))
			}
		})
	}
	scraped(t, m)
	wg.Wait()
	if _, sum := scraped(t, m).matching("ratelord_verdicts_total"); sum != 4000 {
		t.Errorf("%v verdicts, want 4000", sum)
	}
}

func BenchmarkObserve(b *testing.B) {
	for name, r := range map[string]*event.Record{
		"verdict": approval("bot", "issues", start),
		"usage":   usage(event.Usage{Status: 200, Cost: 1, Elapsed: time.Millisecond, Cache: event.CacheMiss}),
	} {
		b.Run(name, func(b *testing.B) {
			m := metricsOf(api.Status{})
			for i := range 1000 {
				m.Observe(approval(fmt.Sprint("bot-", i), "issues", start))
			}
			b.ReportAllocs()
			for b.Loop() {
				m.Observe(r)
			}
		})
	}
}

func TestDocsAndAlertsNameTheMetricsThatExist(t *testing.T) {
	m := metricsOf(api.Status{
		Fleet: &api.Fleet{}, Pools: []api.Pool{{Limit: 1, Reset: 1, Agents: []api.Agent{{}}}},
		Budgets: []api.Budget{{Agent: "bot", Ends: start}},
	})
	m.Observe(approval("bot", "issues", start))
	priced := usage(event.Usage{Cost: 1, Model: &event.ModelUse{}, Price: event.Price{USD: event.Cent}})
	priced.Intent.Model = &event.ModelCall{}
	m.Observe(priced)
	m.Observe(usage(event.Usage{Cost: 1, Saved: 1, Estimated: true}))
	names := func(text string) []string {
		found := regexp.MustCompile(`ratelord_[a-z_]+`).FindAllString(text, -1)
		for i := range found {
			found[i] = regexp.MustCompile(`_(bucket|count|sum)$`).ReplaceAllString(found[i], "")
		}
		return slices.Compact(slices.Sorted(slices.Values(found)))
	}
	namesIn := func(path string) []string {
		data, err := os.ReadFile("../../../" + path)
		if err != nil {
			t.Fatal(err)
		}
		return names(string(data))
	}
	exported := names(exposition(t, m))
	if documented := namesIn("docs/reports.md"); !slices.Equal(documented, exported) {
		t.Errorf("documented: %v\nexported:   %v", documented, exported)
	}
	for _, name := range namesIn("deploy/prometheus/alerts.yml") {
		if !slices.Contains(exported, name) {
			t.Errorf("an alert reads %s, which does not exist", name)
		}
	}
}

func TestOutsideSpendingHasASeriesBeforeItsFirstBurst(t *testing.T) {
	const name = `ratelord_cost_total{agent="sentinel:external",owner="user:ada",resource="core",workload=""}`
	m := metricsOf(api.Status{Pools: []api.Pool{{Owner: "user:ada", Resource: "core", Limit: 5000}}})
	if before, present := scraped(t, m)[name]; !present || before != 0 {
		t.Fatalf("before the burst: %v, present: %v", before, present)
	}
	for i := range maxAccounts { // so that places are scarce
		m.Observe(approval(fmt.Sprint("made-up-", i), "w", start))
	}
	m.Observe(&event.Record{Time: start, Types: event.UsageObserved, Intent: intent(event.ExternalAgent, ""), Usage: &event.Usage{Outcome: event.Inferred, Cost: 2000}})
	if after := scraped(t, m)[name]; after != 2000 {
		t.Errorf("after the burst: %v", after)
	}
}

func TestAModelRequestCountsOnceAndItsTokensByResource(t *testing.T) {
	m := metricsOf(api.Status{})
	for resource, cost := range map[string]float64{"m1/requests": 1, "m1/input_tokens": 100, "m1/output_tokens": 20} {
		r := usage(event.Usage{Status: 529, Cost: cost, Estimated: cost == 20})
		r.Intent.Resource, r.Intent.Extra = resource, resource != "m1/requests"
		m.Observe(r)
	}
	all := scraped(t, m)
	for name, want := range map[string]float64{
		`ratelord_upstream_duration_seconds_count`:                                                                  1,
		`ratelord_upstream_errors_total{kind="server_error"}`:                                                       1,
		`ratelord_cost_total{agent="bot",owner="user:ada",resource="m1/input_tokens",workload="issues"}`:            100,
		`ratelord_estimated_cost_total{agent="bot",owner="user:ada",resource="m1/output_tokens",workload="issues"}`: 20,
	} {
		if all[name] != want {
			t.Errorf("%s is %v, want %v", name, all[name], want)
		}
	}
}
