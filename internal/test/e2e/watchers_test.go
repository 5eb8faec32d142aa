//go:build unix

package e2e

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// Each watcher is far too small to be noticed by its size, but together they would empty the pool in a minute.
func TestTwentyRealWatchersGiveWayToAJob(t *testing.T) {
	if testenv.Need(t, "gh"); !testenv.Isolated(t) { // not in parallel, since it takes all the processors
		return
	}
	const watchers, limit, jobCalls = 20, 1000, 300
	github := testenv.StartGitHub(t, standin.Options{Quotas: map[string]standin.Quota{"graphql": {Limit: limit, Window: time.Hour}}})
	r := rig{testenv.Start(t, testenv.Options{GitHub: github, Env: withToken}), t}
	const query = `gh api graphql -f query='{ repository(owner: "o", name: "r") { pullRequest(number: '%s') { state } } }'`

	var watching sync.WaitGroup
	var failed atomic.Int64
	for i := range watchers {
		loop := fmt.Sprintf("until [ -e %s ]; do %s >/dev/null || exit; done", r.Path("stop"), fmt.Sprintf(query, fmt.Sprint(i)))
		name := "watch-" + string(rune('g'+i))
		watching.Go(func() {
			_ = r.Command(testenv.Binary(t), "run", "--agent", name, "--", "sh", "-c", loop).Run() // it ends with the daemon
			failed.Add(1)
		})
	}
	for range 4 { // a loaded machine starts gh slowly
		if pools := r.pools("graphql"); len(pools) == 0 || pools[0].Held < watchers {
			before := github.Charged(testenv.Owner, "graphql")
			r.until("the watchers to get on", func() bool {
				pools := r.pools("graphql")
				return len(pools) > 0 && pools[0].Held == watchers || github.Charged(testenv.Owner, "graphql") > before+limit/5
			})
		}
	}
	r.mentions(strings.Join(strings.Fields(r.MustRun("status")), " "), "20 agents are polling", "by REST with an ETag the same polling would cost 0")

	job := fmt.Sprintf("for i in $(seq %d); do %s >/dev/null || exit; done", jobCalls, fmt.Sprintf(query, "$i"))
	wantOutput(t, r.Run("run", "--agent", "release", "--", "sh", "-c", job), 0)
	r.equal("the job's calls that were not held", len(r.Events("intent_decided", "agent_id", "release", "decision", "approve")), jobCalls)
	r.equal("watchers that failed", failed.Load(), 0)
	r.mentions(r.MustRun("explain", r.pool("graphql").Holds[0].IntentID), "Class", "loop", "is polling")

	r.Write("stop", "")
	r.stopCleanly()
	watching.Wait()
}
