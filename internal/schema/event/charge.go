package event

import "time"

// A Charge is what an intent counts towards a secondary limit: at most Limit in any Span.
type Charge struct {
	// Name is the limit's key in the policy file. Key parts it further, such as by endpoint.
	Name, Key string
	Limit     float64
	Span      time.Duration
	Units     float64
	// Timed says that the charge is the seconds that the answer takes, in place of Units.
	Timed bool
}
