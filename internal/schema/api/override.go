package api

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// The kinds of override.
const (
	Pause = "pause"
	Limit = "limit"
)

// An Override is an operator's pause or limit.
type Override struct {
	Kind string `json:"kind"`
	// Agent is a name or a glob.
	Agent string `json:"agent"`
	// Pool and Cap belong to a limit. Cap is units or a percentage, for each window.
	Pool string `json:"pool,omitempty"`
	Cap  string `json:"cap,omitempty"`
	// USD is set in their place for a limit in dollars, which counts all that is spent from Since on.
	USD   string    `json:"usd,omitempty"`
	Since time.Time `json:"since"`
	// Until is absent from one that lasts until it is resumed.
	Until time.Time `json:"until,omitzero"`
	// Actor is who set it.
	Actor string `json:"actor,omitempty"`
}

// String says what is in force, with the time in this machine's zone.
func (o Override) String() string {
	what, until := " is paused", " until it is resumed"
	if o.USD != "" {
		usd, _ := event.ParseUSD(o.USD) // the daemon wrote it
		what = " is limited to " + usd.String()
	} else if o.Kind == Limit {
		what = " is limited to " + o.Cap + " of " + o.Pool + " in each window"
	}
	if !o.Until.IsZero() {
		until = " until " + o.Until.Local().Format("2006-01-02 15:04:05 MST")
	}
	return o.Agent + what + until
}

// Ended says that it is in force no more.
func (o Override) Ended() string {
	if o.USD != "" {
		return o.Agent + " is no longer limited in dollars"
	}
	if o.Kind == Limit {
		return o.Agent + " is no longer limited in " + o.Pool
	}
	return o.Agent + " is no longer paused"
}

// Paused reports whether one of the overrides pauses the agent.
func Paused(overrides []Override, agent string) bool {
	return slices.ContainsFunc(overrides,
		func(o Override) bool { return o.Kind == Pause && text.Glob(o.Agent).Matches(agent) })
}

// PauseRequest is the body of POST /pause. For is a duration such as 1h.
type PauseRequest struct {
	Agent string `json:"agent"`
	For   string `json:"for,omitempty"`
}

// LimitRequest is the body of POST /limit.
type LimitRequest struct {
	Agent string `json:"agent"`
	Cap   Amount `json:"cap,omitempty"`
	USD   Amount `json:"usd,omitempty"`
	Pool  string `json:"pool,omitempty"`
	For   string `json:"for,omitempty"`
}

// An Amount is units or a percentage: 10, "10" or "10%".
type Amount string

// UnmarshalJSON takes a number as it is written.
func (a *Amount) UnmarshalJSON(data []byte) error {
	if json.Unmarshal(data, (*string)(a)) == nil {
		return nil
	}
	return json.Unmarshal(data, (*json.Number)(a))
}

// ResumeRequest is the body of POST /resume.
type ResumeRequest struct {
	Agent string `json:"agent"`
}

// Changed is what POST /pause, /limit and /resume return: the overrides that began or ended.
type Changed struct {
	Overrides []Override `json:"overrides"`
	Warnings  []string   `json:"warnings,omitempty"`
}

// A Reservation is quota that a declared intent has set aside.
type Reservation struct {
	IntentID string `json:"intent_id"`
	Agent    string `json:"agent_id"`
	Workload string `json:"workload_id"`
	Owner    string `json:"owner"`
	// Left is what it still holds of each resource.
	Left      map[string]float64 `json:"left"`
	ExpiresAt time.Time          `json:"expires_at"`
}

// ReloadRequest is the optional body of POST /reload.
type ReloadRequest struct {
	// File is the absolute path of the file to use from now on, or DefaultPolicy.
	File string `json:"file,omitempty"`
}

// DefaultPolicy stands for the built-in policy where a file is named.
const DefaultPolicy = "default"
