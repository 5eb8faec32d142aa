package api

import "time"

// A BackOff holds some of an owner's calls, because the provider has refused one of them.
type BackOff struct {
	ID    string `json:"id"`
	Owner string `json:"owner"`
	// Covers says which calls are held, and Cause why the provider refused.
	Covers string    `json:"covers"`
	Cause  string    `json:"cause"`
	Until  time.Time `json:"until"`
	// NextProbe, if set, is when one call may go to see whether the provider still refuses.
	NextProbe time.Time `json:"next_probe,omitzero"`
}

// LiftRequest is the body of POST /backoffs/lift. It names one back-off, or all.
type LiftRequest struct {
	ID  string `json:"id,omitempty"`
	All bool   `json:"all,omitempty"`
}

func (b BackOff) String() string {
	return b.Owner + ": backing off after a refusal (" + b.Cause + "), for " + b.Covers +
		", until " + b.Until.Local().Format("2006-01-02 15:04:05 MST")
}
