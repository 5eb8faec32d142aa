package api

// A Host is one row of GET /hosts.
type Host struct {
	Name     string `json:"name"`
	Provider string `json:"provider"`
	// Understood is what has been made of the answers of a host that is governed by them alone.
	Understood []Finding `json:"understood,omitempty"`
}

// A Finding is one thing that was understood of a host. Fix is set if it is a problem.
type Finding struct {
	Text string `json:"text"`
	Fix  string `json:"fix,omitempty"`
}

// HostsRequest is the body of POST /hosts and /hosts/remove. Each host is NAME[:PORT][=PROVIDER].
type HostsRequest struct {
	Hosts []string `json:"hosts"`
}

// HostsChanged answers a HostsRequest.
type HostsChanged struct {
	// Hosts are those that were added or removed.
	Hosts    []Host   `json:"hosts"`
	Warnings []string `json:"warnings,omitempty"`
}
