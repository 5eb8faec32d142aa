//go:build unix

package e2e

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const holdsSleeper = `policies: [{id: p, scope: "agent:sleeper", rules: [{name: r, condition: "true", action: shape, params: {wait_seconds: 50}}]}]`

func TestAPauseReachesHeldRequestsAndOutlastsTheLedger(t *testing.T) {
	r := startRig(t, standin.Options{}, holdsSleeper)
	held := r.later(anyPath, fromAgent("sleeper"), "X-Ratelord-Max-Wait: 100")
	r.Event("intent_submitted", "agent_id", "sleeper")
	wantOutput(t, r.Run("pause", "sleep*"), 0, "sleep* is paused until it is resumed")
	r.mentions(r.refused(held(), event.OperatorPaused).Body, "operator")
	r.Event("operator_action", "agent_id", "sleep*")
	wantOutput(t, r.Run("pause", "sleper"), 0, "matches no agent seen", `did you mean "sleeper"?`)

	r.Kill()
	r.must(os.RemoveAll(filepath.Join(r.DataDir, "ledger")))
	r.Restart()
	r.refused(r.Get(anyPath, fromAgent("sleepy"), "X-Ratelord-Urgency: high"), event.OperatorPaused)
	r.passes(anyPath, fromAgent("other"))
	r.mentions(r.MustRun("status"), "sleep* is paused")
	r.MustRun("resume", "sleep*")
	r.passes(anyPath, fromAgent("sleepy"))
}

func TestAPauseStopsWhatIsReservedOrCachedToo(t *testing.T) {
	r := startRig(t, standin.Options{}, testenv.NoRules).withBot()
	id := r.declare(plan("planner", 50), event.Approve).IntentID
	const cached = "/repos/acme/app/issues"
	r.passes(cached, fromAgent("planner"))
	r.passes(cached, fromAgent("planner"))
	r.MustRun("pause", "planner")
	r.refused(r.Get(anyPath, fromAgent("planner"), "X-Ratelord-Intent: "+id), event.OperatorPaused)
	r.refused(r.Get(cached, fromAgent("planner")), event.OperatorPaused)
	r.refused(r.Get(cached, fromAgent("planner"), "Cache-Control: max-stale=600"), event.OperatorPaused)
	r.equal("the reason", r.declare(plan("planner", 1), event.Deny).Reason, event.OperatorPaused)
}

func TestALimitCountsWhatWasSpentAndEndsByItself(t *testing.T) {
	r := startRig(t, coreQuota(100, time.Hour), unpaced)
	for range 4 {
		r.passes(anyPath, fromAgent("crawler"))
	}
	r.MustRun("limit", "crawler", "--cap", "10%")
	r.equal("served under the limit", r.drain(anyPath, fromAgent("crawler")), 6)
	r.Restart()
	r.refused(r.Get(anyPath, fromAgent("crawler"), impatient), event.BudgetExhausted)
	r.MustRun("limit", "crawler", "--cap", "10", "--for", "1s")
	r.until("the limit to end", func() bool { return r.Get(anyPath, fromAgent("crawler"), impatient).Status == http.StatusOK })
	wantOutput(t, r.Run("limit", "crawler", "--cap", "5.000"), 2, "ambiguous")
}

func TestAReservationCanBeSeenAndReleased(t *testing.T) {
	r := startRig(t, standin.Options{}, testenv.NoRules).withBot()
	id := r.declare(plan("planner", 300), event.Approve).IntentID
	r.passes(anyPath, fromAgent("planner"), "X-Ratelord-Intent: "+id)
	r.mentions(r.MustRun("reservations"), id, "planner", "core=299")
	r.MustRun("reservations", "release", id)
	r.Event("operator_action", "agent_id", "planner")
	r.Restart()
	r.mentions(r.MustRun("reservations"), "Nothing is reserved")
	wantOutput(t, r.Run("reservations", "release", "nonsense"), 1, "not an approved intent")
}

func TestAnIntentMayTakeLessAndIsToldOfAnIdlePool(t *testing.T) {
	r := startRig(t, coreQuota(100, time.Hour), testenv.NoRules).withBot()
	r.declare(plan("first", 70), event.Approve)
	wish := plan("second", 90)
	r.mentions(r.declare(wish, event.Deny).Advice, "GraphQL")
	wish.MinCost = new(50.0)
	r.declare(wish, event.Deny)
	wish.MinCost = new(5.0)
	granted := 90 + r.declare(wish, event.Modified).Modifications.CostAdjustment
	if granted < 15 || granted > 30 {
		t.Errorf("%v of the last 30 were granted", granted)
	}
	r.equal("reserved", r.pool("core").Reserved, 70+granted)
}

func TestTheDataDirectoryRemembersAReloadedFile(t *testing.T) {
	r := startRig(t, standin.Options{}, "")
	file := r.Write("mine.yaml", "extends: default\nbudgets: [{agent: crawler, cap: 0}]\n")
	if got := testenv.Send(t.Context(), http.DefaultClient, http.MethodPost, "http://"+r.Admin+"/reload", `{"file":"`+file+`"}`); got.Status != http.StatusForbidden {
		t.Errorf("over the network: %v", got)
	}
	r.MustRun("reload", file)
	r.Restart()
	r.refused(r.Get(anyPath, fromAgent("crawler"), impatient), event.BudgetExhausted)
	r.Kill()
	r.must(os.Remove(file))
	wantOutput(t, r.Run("serve"), 1, file, "--policies default")
}

// startWebhook gives the text of each message that is posted to its URL.
func startWebhook(t *testing.T) (texts chan string, url string) {
	texts = make(chan string, 100)
	hook := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
		var message struct{ Text string }
		if json.NewDecoder(req.Body).Decode(&message) == nil {
			texts <- message.Text
		}
	}))
	t.Cleanup(hook.Close)
	return texts, hook.URL
}

func TestFromANotificationToAPausedRunawayInOneCommand(t *testing.T) {
	texts, hook := startWebhook(t)
	r := startRig(t, coreQuota(40, time.Hour), unpaced, "--notify", hook+"/s3cret")
	runaway := fromAgent("crawler[bot] @here")
	r.drain(anyPath, runaway)
	r.until("a notification", func() bool { return len(texts) > 0 })
	text := <-texts
	r.mentions(text, "is empty until", "crawler[bot]")
	if status := r.MustRun("status"); strings.Contains(status, "may run dry") || !strings.Contains(strings.Split(status, "\n")[1], "is empty until") {
		t.Errorf("status:\n%s", status)
	}

	// A new shell, which knows nothing of the daemon's directory.
	shell := r.Command("sh", "-c", regexp.MustCompile("`(.*)`").FindStringSubmatch(text)[1])
	shell.Env = []string{"PATH=" + filepath.Dir(testenv.Binary(t)), "HOME=" + t.TempDir()}
	if got := r.Exec(shell); got.Code != 0 || got.Stderr != "" {
		t.Fatalf("%s: %v", text, got)
	}
	r.refused(r.Get(anyPath, runaway), event.OperatorPaused)
	if strings.Contains(text, "@here") || strings.Contains(r.Log()+r.route("/status"), "s3cret") {
		t.Errorf("a mention is in %q, or the URL in the log or the status", text)
	}
}

func TestARestartedDaemonDoesNotTellOfAnOpenIncidentAgain(t *testing.T) {
	testenv.Slow(t)
	texts, hook := startWebhook(t)
	r := startRig(t, coreQuota(20, time.Hour), unpaced, "--notify", hook)
	emptyThePoolOf := func(owner string) {
		r.drain(anyPath, bearing(standin.Token(owner, 1)))
		r.until("a notification", func() bool { return len(texts) > 0 })
		if text := <-texts; !strings.Contains(text, owner) || strings.Count(text, "is empty") != 1 {
			t.Fatalf("want news of %s alone, got %s", owner, text)
		}
	}
	emptyThePoolOf("ada")
	r.Restart()
	emptyThePoolOf("bob")
}

func TestAPauseReachesEveryNodeOfAFleet(t *testing.T) {
	f := startFleet(t, 500, testenv.NoRules)
	paused := func(s api.Status) bool { return api.Paused(s.Overrides, "opener") }
	wantOutput(t, f.nodes[0].Run("pause", "opener"), 0, "is paused")
	f.await("the pause", f.nodes, paused)
	late := testenv.Start(t, testenv.Options{GitHub: f.github, Policies: testenv.NoRules, Flags: []string{"--redis", "redis://" + f.redis.addr()}})
	for _, node := range append(f.nodes, late) {
		if got := f.get(node, fromAgent("opener")); !got.Denied() {
			t.Errorf("a paused agent got %v", got)
		}
	}

	// A node that missed the resume must not bring the pause back.
	f.nodes[0].Kill()
	late.MustRun("resume", "opener")
	f.nodes[0].Restart()
	f.await("the resume", append(f.nodes, late), func(s api.Status) bool { return !paused(s) })

	f.redis.kill()
	wantOutput(t, f.nodes[1].Run("pause", "opener"), 0, "this node alone")
	f.nodes[1].Restart()
	f.redis.start()
	f.await("the pause that was made without Redis", append(f.nodes, late), paused)
}

func TestAFleetTellsOfAnIncidentOnceAndOfItsEnd(t *testing.T) {
	t.Parallel()
	texts, hook := startWebhook(t)
	github, redis := testenv.StartGitHub(t, coreQuota(20, 15*time.Second)), startRedis(t)
	var nodes []rig
	for range 2 {
		nodes = append(nodes, rig{testenv.Start(t, testenv.Options{GitHub: github, Policies: unpaced,
			Flags: []string{"--redis", "redis://" + redis.addr(), "--notify", hook}}), t})
	}
	r := nodes[0]
	r.until("a notification", func() bool {
		for _, node := range nodes {
			node.drain(anyPath, fromAgent("crawler"))
		}
		return len(texts) > 0
	})
	r.mentions(<-texts, "is empty", "pause crawler")
	r.until("another", func() bool { return len(texts) > 0 })
	r.mentions(<-texts, "Over: core of user:ada")
}
