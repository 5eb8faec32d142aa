package proxy

import "github.com/ratelord/ratelord/internal/access"

// Passwords ties each proxy password to an agent.
type Passwords struct{ byAgent access.Passwords }

// ParsePasswords reads lines of agent:password[:max_urgency]. Blank lines and those that begin with # are skipped.
// Its errors begin with name and the line, and quote nothing that could be a password.
func ParsePasswords(name string, data []byte) (*Passwords, error) {
	byAgent, err := access.ParsePasswords(name, data)
	if err != nil {
		return nil, err
	}
	return &Passwords{byAgent}, nil
}

// keeperOf returns nil if the options ask for no login.
func keeperOf(o *Options) *access.Keeper {
	if o.Access != nil || o.Passwords == nil {
		return o.Access
	}
	keeper := access.New()
	keeper.SetPasswords(o.Passwords.byAgent)
	return keeper
}
