package api

// A Finding is one thing that was understood of a host. Fix is set if it is a problem.
type Finding struct {
	Text string `json:"text"`
	Fix  string `json:"fix,omitempty"`
}
