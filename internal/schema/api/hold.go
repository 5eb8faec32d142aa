package api

// A Hold is one agent's requests that are waiting now in a pool, for one reason.
type Hold struct {
	Agent    string `json:"agent_id"`
	Requests int    `json:"requests"`
	Reason   string `json:"reason"`
	Rule     string `json:"rule,omitempty"`
	// WaitsFor is Reason in plain words.
	WaitsFor string `json:"waits_for"`

	// The rest is about the one that has waited longest.
	IntentID      string  `json:"intent_id"`
	Method        string  `json:"method,omitempty"`
	Path          string  `json:"path,omitempty"`
	WaitedSeconds float64 `json:"waited_seconds"`
	// TurnSeconds is how long from now its turn is expected. It is absent if that is not known.
	TurnSeconds float64 `json:"turn_seconds,omitempty"`
}
