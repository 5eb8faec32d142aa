package notify

import (
	"encoding/json"
	"os"
	"time"

	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

// A savedIncident is one that was open when it was Saved.
type savedIncident struct {
	Owner, Resource string
	Told            bool
	Quiet           time.Duration
	Saved           time.Time
}

// save and restore may fail, since that costs only a message too many.
func (w *watch) save(path string, now time.Time) {
	open := []savedIncident{}
	for key, in := range w.incidents {
		if in.open {
			open = append(open, savedIncident{key.owner, key.resource, in.told, in.quiet, now})
		}
	}
	if data, err := json.Marshal(open); err == nil && path != "" {
		_ = atomicfile.Write(path, data, 0o600)
	}
}

func (w *watch) restore(path string, now time.Time) {
	var open []savedIncident
	data, _ := os.ReadFile(path)
	_ = json.Unmarshal(data, &open)
	for _, s := range open {
		if now.Sub(s.Saved) < longestQuiet {
			w.incidents[subject{s.Owner, s.Resource}] = &incident{last: now, quiet: s.Quiet, open: true, told: s.Told}
		}
	}
}
