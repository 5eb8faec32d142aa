//go:build unix

package e2e

import (
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// refuseNext has the stand-in refuse the next requests for anyPath, as for a secondary limit.
func refuseNext(github *standin.Server, n int64, retryAfter string) {
	var seen atomic.Int64
	github.Handle(func(w http.ResponseWriter, r *http.Request) bool {
		if r.URL.Path != anyPath || seen.Add(1) > n {
			return false
		}
		w.Header().Set("Retry-After", retryAfter)
		http.Error(w, `{"message":"You have exceeded a secondary rate limit."}`, http.StatusForbidden)
		return true
	})
}

func TestGhOutlivesTwoRefusalsAndEveryTryIsExplained(t *testing.T) {
	testenv.Slow(t)
	gh := testenv.Need(t, "gh")
	r := startRig(t, standin.Options{}, unpaced)
	refuseNext(r.GitHub, 2, "1")
	cmd := r.Command(testenv.Binary(t), "run", "--agent", "release", "--", gh, "api", "--include", anyPath)
	cmd.Env = append(cmd.Env, "GH_TOKEN="+standin.Token("ada", 1))
	r.mentions(r.Exec(cmd).Stdout, "200 OK", "X-Ratelord-Resent: 2")

	id, _ := r.Event("usage_observed", "agent_id", "release")["intent_id"].(string)
	r.mentions(r.MustRun("explain", id), "Try 1", "Try 2", "answered 403", "200 after", "1 core")
}

func TestALiftFreesAHeldCallAndOutlastsACrash(t *testing.T) {
	r := startRig(t, standin.Options{}, unpaced)
	refuseNext(r.GitHub, 1, "600")
	held := r.later(anyPath, "X-Ratelord-Max-Wait: 1000")
	r.Event("intent_submitted", "resent", 1)
	status := r.Status()
	r.equal("status", status.Status, api.Warning)
	r.mentions(r.MustRun("backoffs"), status.BackOffs[0].ID, "user:ada", "all calls")
	r.mentions(r.Run("backoffs", "lift", "nonesuch").Stderr, "no back-off", "ratelord backoffs")

	r.mentions(r.MustRun("backoffs", "lift", status.BackOffs[0].ID), "Lifted")
	r.answered(held(), http.StatusOK)
	r.Kill()
	r.Restart()
	r.passes(anyPath, briefly)
	r.Event("operator_action", "to", "lift")
}

func TestALiftReachesTheFleet(t *testing.T) {
	testenv.Slow(t)
	f := startFleet(t, 5000, testenv.NoRules)
	for _, node := range f.nodes {
		f.get(node)
	}
	refuseNext(f.github, 1, "600")
	f.nodes[0].Get(anyPath, impatient)
	f.await("the back-off", f.nodes, func(s api.Status) bool { return len(s.BackOffs) == 1 })
	f.nodes[1].MustRun("backoffs", "lift", "--all")
	f.await("its end", f.nodes, func(s api.Status) bool { return len(s.BackOffs) == 0 })

	f.nodes[0].Kill()
	f.nodes[0].Restart()
	for _, node := range f.nodes {
		if r := f.get(node, briefly); r.Status != http.StatusOK {
			t.Fatal(r)
		}
	}
}
