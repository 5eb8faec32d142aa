package arbiter

import (
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// addFindings completes a verdict with what the judge found.
func (j *judge) addFindings(_ time.Time, w *waiter, v *event.Verdict) {
	v.Matched = w.ruling.Matched
	for _, part := range w.parts {
		v.Risk = max(v.Risk, part.risk)
	}
}
