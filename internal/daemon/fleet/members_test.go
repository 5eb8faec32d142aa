package fleet

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
)

func TestANodeIsSilentUntilHeardAgainAndExpiresOnlyWhileItCouldBeHeard(t *testing.T) {
	start := time.Unix(1e9, 0).UTC()
	var m members
	for _, step := range []struct {
		what         string
		now, beat    time.Duration
		rejoin       bool
		size, silent int
	}{
		{"at this node's start", time.Second, 0, true, 2, 0},
		{"after a short outage", 2 * time.Second, 0, true, 2, 1},
		{"heard since", 3 * time.Second, 3 * time.Second, false, 2, 0},
		{"after a long outage", time.Hour, 3 * time.Second, true, 2, 1},
		{"still awaited", time.Hour + nodeMemory, 3 * time.Second, false, 2, 1},
		{"given up", time.Hour + nodeMemory + time.Second, 3 * time.Second, false, 1, 0},
		{"cut off alone", 2*time.Hour + 3*time.Second, 2 * time.Hour, false, 2, 1},
	} {
		entry, _ := json.Marshal(heartbeat{api.Node{ID: "other"}, start.Add(step.beat)})
		if step.rejoin {
			m.rejoin(start.Add(step.now))
		}
		list, _ := m.read(start.Add(step.now), api.Node{ID: "self"}, map[string]string{"other": string(entry)})
		if list.size != step.size || list.silent != step.silent {
			t.Errorf("%s: %d of %d are silent, want %d of %d", step.what, list.silent, list.size, step.silent, step.size)
		}
	}
}
