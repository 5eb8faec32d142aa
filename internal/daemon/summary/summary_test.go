package summary

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

var now = time.Date(2030, 1, 7, 3, 0, 0, 0, time.UTC)

func pool(state string, remaining float64, agents ...api.Agent) api.Pool {
	p := api.Pool{Owner: "user:ada", Resource: "code_search", Status: api.Warning, State: state, Limit: 100, Remaining: remaining,
		Reset: now.Unix() + 1800, WindowSeconds: 3600, Agents: agents}
	if state == api.Calm && remaining > 50 {
		p.Status = api.OK
	}
	return p
}

func TestSummaries(t *testing.T) {
	hog := api.Agent{ID: "hog", Used: 90}
	heldHog, refusedHog := api.Agent{ID: "hog", Used: 90, Held: 2}, api.Agent{ID: "hog", Used: 90, Refused: 5}
	soon, bucket := pool(api.Empty, 0, heldHog), pool(api.Pacing, 1, heldHog)
	soon.Reset, bucket.Refills, bucket.WindowSeconds = now.Unix()+40, true, 60
	spent := pool(api.Calm, 10, hog, api.Agent{ID: "a", Refused: 1})
	spent.Status = api.OK
	const empty, paced = "is empty until 03:30 UTC (in 30 min): ", "is being paced until 03:30 UTC (in 30 min), with 10 of 100 left: "
	for _, c := range []struct {
		pool             api.Pool
		summary, culprit string
		alarm, incident  bool
	}{
		{pool(api.Calm, 100), "has 100 of 100 left until 03:30 UTC (in 30 min).", "", false, false},
		{pool(api.Calm, 10, hog), "may run dry before its reset at 03:30 UTC (in 30 min), with 10 of 100 left: hog took 90 (90%).", "", true, false},
		{spent, "has 10 of 100 left until 03:30 UTC (in 30 min): hog took 90 (90%), and a was refused.", "hog", true, true},
		{pool(api.Pacing, 10, refusedHog), paced + "hog took 90 (90%), and it alone was refused.", "hog", false, false},
		{pool(api.Pacing, 10, hog, api.Agent{ID: "a", Held: 1}), paced + "hog took 90 (90%), and a is waiting.", "hog", false, false},
		{pool(api.Pacing, 10, hog, api.Agent{ID: "a", Refused: 1}), paced + "hog took 90 (90%), and a was refused.", "hog", true, true},
		{pool(api.Empty, 0, hog, api.Agent{ID: "a\n", Refused: 1}, api.Agent{ID: "b", Held: 1}, api.Agent{ID: "c", Held: 1}),
			empty + `hog took 90 (90%), and a\n was refused while b and c are waiting.`, "hog", true, true},
		{pool(api.Empty, 0, api.Agent{ID: event.ExternalAgent, Used: 100}), empty + "traffic that bypassed the proxy took 100 (100%), and nobody is waiting.", "", true, true},
		{pool(api.Empty, 0, api.Agent{ID: "x", Used: 31}, api.Agent{ID: "ci-1", Used: 23}, api.Agent{ID: "ci-2", Used: 23, Held: 1}, api.Agent{ID: "ci-30", Used: 23}),
			empty + "ci-1, ci-2 and ci-30 took 69 (69%), and they alone are waiting.", "ci-?", true, true},
		{pool(api.Empty, 0, api.Agent{ID: "*", Used: 100}), empty + "* took 100 (100%), and nobody is waiting.", "?", true, true},
		{soon, "is empty until 03:00:40 UTC (in 40 s): hog took 90 (90%), and it alone is waiting.", "hog", true, false},
		{bucket, "is being paced at the 100 a minute that it regains: hog took 90, and it alone is waiting.", "hog", false, false},
	} {
		s := api.Status{Status: api.OK, Time: now, Pools: []api.Pool{c.pool}}
		Fill(&s)
		p, want := s.Pools[0], "code_search of user:ada "+c.summary
		if p.Summary != want || p.Culprit != c.culprit || Incident(&p, now) != c.incident {
			t.Errorf("got %q, culprit %q, incident %v\nwant %q, %q, %v", p.Summary, p.Culprit, Incident(&p, now), want, c.culprit, c.incident)
		}
		if (s.Status != api.OK) != c.alarm || (p.Status != api.OK) != c.alarm || slices.Contains(s.Problems, want) != c.alarm {
			t.Errorf("%s\nstatus %s, the pool's %s, problems %q", want, s.Status, p.Status, s.Problems)
		}
	}
}

func TestCulpritsSpareEveryOtherAgent(t *testing.T) {
	var workers []api.Agent
	var names []string
	for i := 1; i <= 5; i++ {
		names = append(names, fmt.Sprint("worker-", i))
		workers = append(workers, api.Agent{ID: names[i-1], Used: 20})
	}
	for _, c := range []struct {
		victim, elsewhere string
		want              []string
	}{
		{"worker-release", "other", []string{"worker-?"}},
		{"worker-10", "other", []string{"worker-?"}},
		{"worker-6", "other", names},
		{"worker-x", "other", names},
		{"release", "worker-7", names},
	} {
		drained := pool(api.Empty, 0, append(slices.Clone(workers), api.Agent{ID: c.victim, Refused: 1})...)
		s := api.Status{Time: now, Pools: []api.Pool{drained, pool(api.Calm, 99, api.Agent{ID: c.elsewhere, Used: 1})}}
		Fill(&s)
		if p := s.Pools[0]; !slices.Equal(p.Culprits, c.want) || !strings.Contains(p.Summary, c.victim+" was refused") {
			t.Errorf("with %s and %s: culprits %q, want %q; %s", c.victim, c.elsewhere, p.Culprits, c.want, p.Summary)
		}
	}
	s := api.Status{Time: now, Pools: []api.Pool{pool(api.Empty, 0, workers...)}}
	s.Overrides = []api.Override{{Kind: api.Pause, Agent: "worker-*"}}
	Fill(&s)
	if p := s.Pools[0]; p.Culprits != nil || !strings.Contains(p.Summary, "(now paused)") {
		t.Errorf("those who are paused are still culprits: %q; %s", p.Culprits, p.Summary)
	}
}

func TestAdviceNeedsOnePoolAtRiskAndTheOtherIdle(t *testing.T) {
	named := func(owner, resource, state string, remaining float64) api.Pool {
		p := pool(state, remaining)
		p.Owner, p.Resource = owner, resource
		return p
	}
	s := api.Status{Time: now, Pools: []api.Pool{
		named("a", "core", api.Empty, 0), named("a", "graphql", api.Calm, 90),
		named("anonymous", "core", api.Empty, 0),
		named("b", "core", api.Calm, 100), named("b", "graphql", api.Pacing, 5),
		named("c", "core", api.Empty, 0), named("c", "graphql", api.Calm, 20),
		named("d", "core", api.Pacing, 5),
	}}
	Fill(&s)
	for i, want := range []string{"graphql has 90 to spare, so move work to GraphQL", "", "", "", "core has 100 to spare, so move work to REST",
		"", "", "graphql is unused, so move work to GraphQL"} {
		if p := s.Pools[i]; p.Advice != want {
			t.Errorf("%s of %s: got %q, want %q", p.Resource, p.Owner, p.Advice, want)
		}
	}
}
