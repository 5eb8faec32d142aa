package policy

import (
	"encoding/json"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Spender is everything that a budget can be set by.
type Spender struct{ Agent, Workload, Identity, Scope string }

// SpenderOf returns an intent's.
func SpenderOf(in *event.Intent) Spender {
	return Spender{in.Agent, in.Workload, in.Identity, in.Scope}
}

// Intent is SpenderOf in reverse.
func (s Spender) Intent(owner, resource string) *event.Intent {
	return &event.Intent{
		Agent: s.Agent, Workload: s.Workload, Identity: s.Identity, Scope: s.Scope,
		Owner: owner, Resource: resource,
	}
}

// Under reports whether a budget covers the spender. Everyone is under nil.
func (s Spender) Under(b *Budget) bool {
	return b == nil || b.Holds(s.Agent, s.Workload, s.Identity, s.Scope)
}

// MarshalText lets a spender be a key in the snapshot.
func (s Spender) MarshalText() ([]byte, error) {
	parts := []string{s.Agent, s.Workload, s.Identity}
	if s.Scope != "" {
		parts = append(parts, s.Scope)
	}
	return json.Marshal(parts)
}

// UnmarshalText reads what MarshalText wrote.
func (s *Spender) UnmarshalText(text []byte) error {
	var parts [4]string
	err := json.Unmarshal(text, &parts)
	*s = Spender{parts[0], parts[1], parts[2], parts[3]}
	return err
}
