package sim

import (
	"flag"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// These tests hold the default policy to its targets for jobs. With -v they print the figures.

const longWait = 62 * time.Minute

var fullSets = flag.Bool("full", false, "play 200 random scenarios of each kind, as docs/results.md does, instead of 40")

func randomSet(t *testing.T, runaway bool) []*Scenario {
	testenv.Slow(t)
	if *fullSets {
		return randomScenarios(t, runaway, 40, 1, 2, 3, 4, 5)
	}
	return randomScenarios(t, runaway, 20, 1, 2)
}

// untargeted scenarios hide who is who, or have a runaway that is urgent itself.
var untargeted = []string{"runaway-reworded", "runaway-ci-words", "runaway-high"}

func named(t *testing.T, patterns ...string) (names []string, scenarios []*Scenario) {
	t.Helper()
	testenv.Slow(t)
	for _, pattern := range patterns {
		files, _ := filepath.Glob("scenarios/jobs/" + pattern + ".yaml")
		if len(files) == 0 {
			t.Fatal("no scenario matches ", pattern)
		}
		for _, file := range files {
			s, err := Load(file)
			if err != nil {
				t.Fatal(err)
			}
			names, scenarios = append(names, strings.TrimSuffix(filepath.Base(file), ".yaml")), append(scenarios, s)
		}
	}
	return names, scenarios
}

// govern plays scenarios behind ratelord, and checks that GitHub refused nothing.
func govern(t *testing.T, scenarios []*Scenario, client string, maxWait *time.Duration) []Outcome {
	t.Helper()
	outcomes := RunAll(scenarios, Options{Proxy: Ratelord, Rules: defaultRules(t), Seed: 1, Client: clientNamed(t, client), MaxWait: maxWait})
	total := Sum(outcomes)
	t.Logf("%s: %d jobs, %d failed %v, %d slowed", client, total.Jobs, total.Failed, total.Failures, total.Slowed)
	if total.Refused > 0 || total.Jobs == 0 {
		t.Errorf("%s: GitHub refused %d calls of %d jobs", client, total.Refused, total.Jobs)
	}
	return outcomes
}

func ungoverned(t *testing.T, scenarios []*Scenario) []Outcome {
	t.Helper()
	return RunAll(scenarios, Options{Proxy: NoProxy, Seed: 1, Client: clientNamed(t, "gh")})
}

func TestRandomJobsThatFitAllFinish(t *testing.T) {
	scenarios := randomSet(t, false)
	for _, client := range ClientNames() {
		if got := Sum(govern(t, scenarios, client, nil)); got.Failed > 0 || got.Slowed > got.Jobs/50 {
			t.Errorf("%s: %d failed and %d slowed of %d, want none and at most 2%%", client, got.Failed, got.Slowed, got.Jobs)
		}
	}
}

func TestRandomJobsOutliveARunaway(t *testing.T) {
	scenarios := randomSet(t, true)
	without := Sum(ungoverned(t, scenarios)).Failed
	t.Logf("no proxy: %d failed", without)
	for _, client := range ClientNames() {
		if got := Sum(govern(t, scenarios, client, nil)).Failed; got > without*3/100 {
			t.Errorf("%s: %d failed, want at most 3%% of %d", client, got, without)
		}
	}
	if got := Sum(govern(t, scenarios, "gh", new(longWait))).Failed; got > without/10 {
		t.Errorf("with a long wait %d failed, want at most 10%% of %d", got, without)
	}
}

func TestNamedJobsThatFitAllFinish(t *testing.T) {
	names, scenarios := named(t, "fits-*")
	for _, client := range ClientNames() {
		var slowed []string
		for i, o := range govern(t, scenarios, client, nil) {
			if o.Failed > 0 {
				t.Errorf("%s, %s: failed by %v", names[i], client, o.Failures)
			}
			if o.Slowed > 0 {
				slowed = append(slowed, names[i])
			}
		}
		if t.Log("slowed: ", slowed); len(slowed) > 3 {
			t.Errorf("%s: slowed in %v, want at most 3", client, slowed)
		}
	}
}

func TestNamedJobsOutliveOverloadsAndRunaways(t *testing.T) {
	names, scenarios := named(t, "over-*", "runaway-*")
	without := ungoverned(t, scenarios)
	var failed []string
	for i, o := range govern(t, scenarios, "gh", nil) {
		switch name := names[i]; {
		case slices.Contains(untargeted, name):
			if o.Failed > without[i].Failed {
				t.Errorf("%s: %d failed, but only %d with no proxy", name, o.Failed, without[i].Failed)
			}
			continue
		case name == "runaway-loop" && o.Failed+o.Slowed > 0:
			t.Errorf("%s: the job beside a loop did not finish unslowed", name)
		case o.Failed > 0:
			failed = append(failed, name)
		}
		for k, a := range scenarios[i].Agents {
			got := o.Agents[k]
			if a.Calls == 0 && !a.Runaway && (got.Prompt*100 < got.Asked*95 || o.Used < 0.95) {
				t.Errorf("%s: %d of %s's %d calls were prompt, and %.3f of the quota was used; want 95%% of each", names[i], got.Prompt, a.Name, got.Asked, o.Used)
			}
		}
	}
	if t.Log("failed: ", failed); len(failed) > 2 {
		t.Errorf("jobs failed in %v, want at most 2", failed)
	}
	for i, o := range govern(t, scenarios, "gh", new(longWait)) {
		if o.Failed > 0 && (!slices.Contains(untargeted, names[i]) || o.Failed > without[i].Failed) {
			t.Errorf("%s: with a long wait, failed by %v", names[i], o.Failures)
		}
	}
}

func TestAJobOutlivesARefusalThatNobodyCouldForesee(t *testing.T) {
	ambush, err := Load("ambush")
	if err != nil {
		t.Fatal(err)
	}
	if without := ungoverned(t, []*Scenario{ambush})[0]; without.Failed != 1 {
		t.Errorf("with no proxy %d jobs failed, want the one", without.Failed)
	}
	o := Run(ambush, Options{Proxy: Ratelord, Rules: defaultRules(t), Seed: 1, Client: clientNamed(t, "gh")})
	if release := agentIn(&o, "release"); o.Failed > 0 || release.Refused != 1 || release.Served != 8 {
		t.Errorf("want one refusal upstream, and the job done; got %+v", release)
	}
}

func TestWatchersGiveWayToJobsAndUseTheRest(t *testing.T) {
	scenarios := watchedScenarios(t, 20, 1.1, 3)
	outcomes, used := govern(t, scenarios, "gh", nil), 0.0
	for _, o := range outcomes {
		used += o.Used / float64(len(outcomes))
	}
	t.Logf("%.3f used; with no proxy %d failed", used, Sum(ungoverned(t, scenarios)).Failed)
	if got := Sum(outcomes); got.Failed > 0 || got.Slowed > got.Jobs*3/100 || used < 0.9 {
		t.Errorf("%d failed and %d slowed of %d, with %.3f used", got.Failed, got.Slowed, got.Jobs, used)
	}
}

func TestWatchersThatFitStayPrompt(t *testing.T) {
	var asked, prompt int
	for _, o := range govern(t, watchedScenarios(t, 10, 0.5, 0.85), "gh", nil) {
		for _, a := range o.Agents {
			asked += a.Asked
			prompt += a.Prompt
		}
	}
	if t.Logf("%d of %d prompt", prompt, asked); prompt*100 < asked*98 {
		t.Error("want 98%")
	}
}

// With -v this prints the rows of docs/results.md that have a deadline.
func TestFewJobsAreLate(t *testing.T) {
	for runaway, most := range map[bool]float64{false: 0.01, true: 0.07} {
		options := Options{Proxy: Ratelord, Rules: defaultRules(t), Seed: 1, Client: clientNamed(t, "gh"), Deadline: 10 * time.Minute}
		got := Sum(RunAll(randomSet(t, runaway), options))
		if t.Logf("runaway=%v: %d of %d", runaway, got.Failed, got.Jobs); float64(got.Failed) > most*float64(got.Jobs) {
			t.Errorf("want at most %v of them", most)
		}
	}
}

// A few seconds of any burst make this rule's condition true.
func TestAPolicyThatDefersByTheForecastLetsWorkThrough(t *testing.T) {
	rules, err := policy.Parse("p.yaml", []byte(`policies:
  - {id: net, scope: global, rules: [{name: wait, condition: risk.p99_exhaustion_before_reset, action: defer}]}`))
	if err != nil {
		t.Fatal(err)
	}
	play := func(a Agent) Outcome {
		s := newScenario()
		if s.Agents = []Agent{a}; s.Check() != nil {
			t.Fatal(s.Check())
		}
		return Run(s, Options{Proxy: Ratelord, Rules: rules, Seed: 1, Client: clientNamed(t, "gh")})
	}
	job, crawler := play(Agent{Name: "job", Rate: 5, Workers: 1, Calls: 300}), play(Agent{Name: "crawler", Rate: 10, Workers: 8, Runaway: true})
	t.Logf("a job of a minute took %.1f; a crawler got %.3f", job.Agents[0].Slowdown, crawler.Used)
	if job.Failed > 0 || job.Agents[0].Slowdown > 10 || crawler.Used < 0.8 || crawler.Refused > 0 {
		t.Error("want the job done in ten minutes, and the crawler to get 80% with no refusal")
	}
}
