package arbiter

import (
	"cmp"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// viewHolds lists who is waiting in each pool, by agent and reason, the longest wait first.
func (q *queue) viewHolds(now time.Time) map[string][]api.Hold {
	type kind struct{ resource, agent, reason, rule string }
	places := map[kind]int{}
	holds := map[string][]api.Hold{}
	for _, w := range q.oldestFirst() {
		ob := &w.obstacle
		k := kind{cmp.Or(ob.resource, w.parts[0].resource), w.in.Agent, ob.heldReason(), ob.rule}
		if place, listed := places[k]; listed {
			holds[k.resource][place].Requests++
			continue
		}
		places[k] = len(holds[k.resource])
		holds[k.resource] = append(holds[k.resource], api.Hold{
			Agent: k.agent, Requests: 1, Reason: k.reason, Rule: k.rule, WaitsFor: event.WaitsFor(k.reason),
			IntentID: w.in.ID, Method: w.in.Method, Path: w.in.Path,
			WaitedSeconds: now.Sub(w.since).Seconds(), TurnSeconds: max(0, ob.turn.Sub(now).Seconds()),
		})
	}
	return holds
}
