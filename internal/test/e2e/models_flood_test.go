//go:build unix

package e2e

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/llm/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// Sixteen callers of one agent ask without pause, beside a light agent that asks twice a second. This flood needs Redis,
// and so the wall clock. Those on one node are in internal/daemon, on a fake one.
func TestAFloodOfModelCallsOnTwoNodesIsPacedAtTheRefill(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	const kind, limit = "input_tokens", 600 * 2000 // the bucket regains ten calls a second
	const warmUp, measured = 5 * time.Second, 20 * time.Second
	redis := []string{"--redis", "redis://" + startRedis(t).addr()}
	a := newModelRig(t, standin.Options{Limits: map[string]float64{kind: limit}, Used: 0.8}, "", redis...)
	b := testenv.Start(t, testenv.Options{GitHub: a.GitHub, Flags: slices.Concat(modelHosts, redis)})
	a.until("the whole fleet", func() bool { return len(a.Status().Fleet.Nodes) == 2 && len(b.Status().Fleet.Nodes) == 2 })

	ctx, stop := context.WithCancel(t.Context())
	call := func(node *testenv.Daemon, agent string, turn int) {
		body := prompt("m1", []int{1000, 3000}[turn%2])
		reply := testenv.Send(ctx, node.Client, http.MethodPost, messagesURL, body, bearing(modelKey), fromAgent(agent))
		if reply.Status != http.StatusOK && ctx.Err() == nil {
			t.Errorf("%s got %v", agent, reply)
			stop()
		}
	}
	var callers sync.WaitGroup
	for _, node := range []*testenv.Daemon{a.Daemon, b} {
		for first := range 8 {
			callers.Go(func() {
				for turn := first; ctx.Err() == nil; turn++ {
					call(node, "batch", turn)
				}
			})
		}
	}
	time.Sleep(warmUp)
	began := time.Now()
	chargedBefore := a.models.Charged(kind)
	var waits []time.Duration
	for time.Since(began) < measured {
		asked := time.Now()
		call(a.Daemon, "light", len(waits))
		waits = append(waits, time.Since(asked))
		time.Sleep(time.Second / 2)
	}
	used := (a.models.Charged(kind) - chargedBefore) / (limit * time.Since(began).Minutes())
	stop()
	callers.Wait()

	if sent, refused := a.models.Requests(); refused > 0 {
		t.Errorf("the provider refused %d of %d calls", refused, sent)
	}
	if used < 0.95 {
		t.Errorf("only %.1f%% of the refill was used", 100*used)
	}
	slices.Sort(waits)
	if median := waits[len(waits)/2]; median > time.Second/2 { // in the flood's own line a call waits 1.6 s
		t.Errorf("the light agent waited %v at the median", median)
	}
}
