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
	// Even marks a limit that only spreads calls out. Nodes cannot agree that quickly, so each keeps to an equal part.
	Even bool
	// Slack is how much longer than Span a charge is kept; 0 means a second.
	Slack time.Duration
	// Rule names the limit in a verdict, if it is not one of the provider's secondary limits.
	Rule string
}
