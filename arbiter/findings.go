package arbiter

import (
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// addFindings completes a verdict with what the judge found.
func (j *judge) addFindings(_ time.Time, w *waiter, v *event.Verdict) {
	v.Matched = w.ruling.Matched
	for _, part := range w.parts {
		if part.risk > v.Risk {
			v.Risk = part.risk
			v.AddedRisk = part.addedRisk
		}
	}
	v.Shadowed = w.shadowed
	for _, would := range w.ruling.Shadowed {
		if entry := would.String(); !slices.Contains(v.Shadowed, entry) {
			v.Shadowed = append(v.Shadowed, entry)
		}
	}
}
