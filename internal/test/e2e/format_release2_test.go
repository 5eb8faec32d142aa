//go:build unix

package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	github "github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/provider/llm/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// testdata/README.md lists what was spent in release2Dir, from which the figures in this file follow.
const release2Dir = "testdata/release2"

// A release2Rig is a daemon on a copy of the second release's data directory.
type release2Rig struct {
	modelRig
	facts   release2Facts
	ownPort string
}

type release2Facts struct {
	Made                          time.Time
	Reservations                  []string
	RegisteredToken, Seen, SeenAs string
}

func readRelease2Facts(t *testing.T) (facts release2Facts) {
	t.Helper()
	r := rig{t: t}
	r.must(json.Unmarshal(r.file(release2Dir, "facts.json"), &facts))
	return facts
}

// openRelease2 stops every clock at now, unless that is zero.
func openRelease2(t *testing.T, now time.Time) release2Rig {
	t.Helper()
	var clock func() time.Time
	if !now.IsZero() {
		clock = func() time.Time { return now }
	}
	limits := map[string]float64{"requests": 50, "input_tokens": 30000, "output_tokens": 8000, "tokens": 40000}
	front, models := startStandIns(t, github.Options{Now: clock}, standin.Options{Now: clock, Limits: limits})
	daemon := testenv.New(t, testenv.Options{
		GitHub: front,
		Flags:  slices.Concat(modelHosts, []string{"--retain", "0"}),
		Env:    []string{"SPARE_TOKEN=" + github.Token("lin", 1)},
		Now:    now,
	})
	r := release2Rig{modelRig{rig{daemon, t}, models}, readRelease2Facts(t), "127.0.0.1:" + freePort(t)}
	r.copyDataDir(release2Dir)

	// A path and a port belong to the machine that made the directory.
	policies := r.Write("policies.yaml", string(r.file(release2Dir, "policies.yaml")))
	r.replaceIn("policy-file", "/tmp/rl3518284175/policies.yaml", policies)
	r.replaceIn("ports.json", "127.0.0.1:41235", r.ownPort)
	r.restartWithoutError()
	return r
}

// openRelease2AtTheKill also has GitHub's windows stand as they did then.
func openRelease2AtTheKill(t *testing.T) release2Rig {
	t.Helper()
	r := openRelease2(t, readRelease2Facts(t).Made)
	for resource, used := range map[string]int{"core": 24, "search": 3, "code_search": 2} {
		r.GitHub.Spend(testenv.Owner, resource, used)
	}
	return r
}

func (r rig) replaceIn(file, old, with string) {
	r.t.Helper()
	r.Write(filepath.Join("data", file), strings.Replace(string(r.file(r.DataDir, file)), old, with, 1))
}

// drainModel asks for 20 tokens at a time until the proxy refuses for good, and returns how many calls passed.
func (r modelRig) drainModel(url, model, agent string) int {
	r.t.Helper()
	for passed := 0; ; passed++ {
		reply := r.call(url, prompt(model, 100, `"max_tokens":20`), fromAgent(agent), impatient)
		if reply.Status != http.StatusOK {
			r.equal("the reason for "+reply.String(), reply.Header.Get("X-Ratelord-Reason"), "budget_exhausted")
			return passed
		}
	}
}

func (r rig) overrides() (all []string) {
	r.t.Helper()
	for _, o := range r.Status().Overrides {
		all = append(all, strings.TrimSpace(fmt.Sprintln(o.Kind, o.Agent, o.Cap, o.Pool)))
	}
	slices.Sort(all)
	return all
}

// This test runs on today's date, and so checks only what never ends.
func TestRelease2KeepsItsRecordsAndSettings(t *testing.T) {
	t.Parallel()
	r := openRelease2(t, time.Time{})
	r.hasEvents(strings.Split(strings.TrimSpace(string(r.file(release2Dir, "events.jsonl"))), "\n"))
	r.keeps(filepath.Join(r.DataDir, "ca.pem"), r.file(release2Dir, "data", "ca.pem"))
	r.equal("the policy file", r.Status().Policy.Source, r.Path("policies.yaml"))

	// The report ends at the present, which on a machine with a slow clock is before the events.
	if time.Now().After(r.facts.Made) {
		for _, row := range []struct {
			agent, resource string
			cost            float64
		}{
			{"crawler", "core", 5}, {"searcher", "search", 3}, {"searcher", "code_search", 2},
			{"coder", "m1/requests", 4}, {"coder", "m1/input_tokens", 400}, {"coder", "m1/output_tokens", 80},
			{"coder", "m2/requests", 3}, {"coder", "m2/tokens", 120}, {"coder", "m2/output_tokens", 60},
		} {
			r.equal(row.resource+" spent by "+row.agent, r.spent(row.agent, row.resource), row.cost)
		}
	}

	r.mentions(strings.Join(r.overrides(), "\n"), "pause runaway-*", "limit greedy 15 core", "limit writer 16 */requests")
	r.answered(r.Get(anyPath, fromAgent("runaway-2")), http.StatusForbidden, "paused")
	r.passes(anyPath, fromAgent("forgiven"))

	var identities []api.Identity
	r.must(r.Call(http.MethodGet, "/identities", nil, &identities))
	var described []string
	for _, id := range identities {
		described = append(described, fmt.Sprint(id.Name, " of ", id.Owner, id.Agents, id.Problem))
	}
	r.equal("identities", described, []string{"bot of user:ada[]", "spare of user:lin[ci-*]"})
	for token, identity := range map[string]string{
		r.facts.RegisteredToken: "bot", github.Token("lin", 1): "spare", r.facts.Seen: r.facts.SeenAs,
	} {
		intent := r.passes(anyPath, bearing(token), fromAgent("ci-1")).Header.Get("X-Ratelord-Intent")
		r.Event("intent_decided", "intent_id", intent, "identity_id", identity)
	}

	r.Client = r.ClientAs(nil)
	r.Client.Transport.(*http.Transport).Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: r.ownPort})
	intent := r.passes(anyPath).Header.Get("X-Ratelord-Intent")
	r.Event("intent_decided", "intent_id", intent, "agent_id", "lasting", "urgency", "high")
}

func TestRelease2KeepsWhatWasSpentAndReserved(t *testing.T) {
	t.Parallel()
	// What a release has read from an older one must also come through what it writes itself.
	for name, restart := range map[string]func(rig){
		"at the first start": func(rig) {},
		"after a kill":       rig.restartWithoutError,
		"after a stop": func(r rig) {
			r.MustRun("stop")
			r.restartWithoutError()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := openRelease2AtTheKill(t)
			restart(r.rig)
			r.checkPools()
			r.checkReservations()
			r.checkBudgets()
			r.checkOverrides()
		})
	}
}

func (r release2Rig) checkPools() {
	pools := map[string]api.Pool{}
	for _, p := range r.Status().Pools {
		pools[p.Owner+" "+p.Resource] = p
	}
	for name, want := range map[string]struct {
		limit, remaining float64
		refills          bool
	}{
		"user:ada search":                     {30, 27, false},
		"user:ada code_search":                {10, 8, false},
		"user:grace core":                     {5000, 4998, false},
		"anthropic:org-acme m1/requests":      {50, 43, true},
		"anthropic:org-acme m2/requests":      {50, 46, true},
		"anthropic:org-acme m1/input_tokens":  {30000, 29437, true},
		"anthropic:org-acme m2/output_tokens": {8000, 7498, true},
		"openai:org-acme m2/requests":         {50, 49, true},
		"openai:org-acme m2/tokens":           {40000, 40000, true},
	} {
		got := pools[name]
		// The release gave these figures some milliseconds later, and a bucket had refilled meanwhile.
		near := got.Remaining <= want.remaining && got.Remaining >= want.remaining-want.limit/1000
		if got.Limit != want.limit || !near || got.Refills != want.refills {
			r.t.Errorf("%s: want %+v, got %s", name, want, asJSON(got))
		}
	}
}

func (r release2Rig) checkReservations() {
	left := func() (units []float64) {
		var open []api.Reservation
		r.must(r.Call(http.MethodGet, "/reservations", nil, &open))
		for i, reservation := range open {
			r.equal("an open reservation", reservation.IntentID, r.facts.Reservations[i])
			units = append(units, reservation.Left["core"])
		}
		return units
	}
	r.equal("left of the reservations", left(), []int{29, 39})
	for _, id := range r.facts.Reservations {
		r.passes(anyPath, fromAgent("release"), "X-Ratelord-Intent: "+id, impatient)
	}
	r.equal("left after a request on each", left(), []int{28, 38})
}

func (r release2Rig) checkBudgets() {
	r.equal("left of a cap for each window", r.drain(anyPath, fromAgent("crawler")), 10-5)
	r.equal("left of a cap per 31d, with one in flight", r.drain(anyPath, fromAgent("nightly")), 11-5-1)
	r.equal("left of a scope's cap per 24h", r.drain("/repos/acme/site", fromAgent("anyone")), 12-5)
	r.equal("left of a cap over two pools", r.drain("/search/issues?q=a", fromAgent("searcher")), 13-5)
	r.equal("calls left of a cap per 24h at Anthropic", r.drainModel(messagesURL, "m3", "coder"), (280-100)/20)
	r.equal("calls left of the same cap at OpenAI", r.drainModel(chatURL, "m3", "coder"), (280-40)/20)
}

func (r release2Rig) checkOverrides() {
	r.equal("overrides", r.overrides(),
		[]string{"limit greedy 15 core", "limit writer 16 */requests", "pause napping", "pause runaway-*"})
	r.answered(r.Get(anyPath, fromAgent("napping")), http.StatusForbidden, "paused")
	r.equal("left of a limit", r.drain(anyPath, fromAgent("greedy")), 15-5)
	r.equal("left of a limit over several pools", r.drainModel(messagesURL, "m3", "writer"), 16-5)
}

func TestRelease2sPeriodsEndOnTime(t *testing.T) {
	t.Parallel()
	const day = 24 * time.Hour
	for _, c := range []struct {
		after              time.Duration
		nightly, anthropic int
	}{
		{day - time.Minute, 11 - 6, (280 - 100) / 20},
		{day + time.Minute, 11 - 6, 280 / 20},
		{31*day + time.Minute, 11 - 1, 280 / 20}, // the request in flight at the kill is charged at the next start
	} {
		t.Run(c.after.String(), func(t *testing.T) {
			t.Parallel()
			r := openRelease2(t, readRelease2Facts(t).Made.Add(c.after))
			r.equal("left of a cap for each window", r.drain(anyPath, fromAgent("crawler")), 10)
			r.equal("left of a cap per 31d", r.drain(anyPath, fromAgent("nightly")), c.nightly)
			r.equal("calls left of a cap per 24h", r.drainModel(messagesURL, "m1", "coder"), c.anthropic)
			r.passes(anyPath, fromAgent("napping"), impatient)
			r.equal("reserved", r.route("/reservations"), "[]\n")
		})
	}
}
