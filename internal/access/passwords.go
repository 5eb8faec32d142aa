package access

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// Passwords are those of a --passwords file, by agent.
type Passwords map[string]password

type password struct {
	hash    string
	ceiling event.Urgency
}

// A login is an agent and the hash of its password.
type login struct{ agent, hash string }

// ParsePasswords reads lines of agent:password[:max_urgency]. Blank lines and those that begin with # are skipped.
// Its errors begin with name and the line, and quote nothing that could be a password.
func ParsePasswords(name string, data []byte) (Passwords, error) {
	p := Passwords{}
	for n, line := range text.Lines(data) {
		if err := p.add(strings.Split(line, ":")); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", name, n, err)
		}
	}
	if len(p) == 0 {
		return nil, fmt.Errorf("%s has no passwords; add a line agent:password for each agent", name)
	}
	return p, nil
}

func (p Passwords) add(fields []string) error {
	if len(fields) < 2 || len(fields) > 3 || strings.ContainsRune(fields[0]+fields[1], utf8.RuneError) {
		return errors.New("write agent:password or agent:password:max_urgency, in UTF-8; a " +
			"password cannot hold a colon")
	}
	agent, secret := strings.TrimSpace(fields[0]), strings.TrimSpace(fields[1])
	if !isName(agent) {
		return fmt.Errorf("an agent's name is 1 to %d bytes of printable UTF-8, without ~", maxNameBytes)
	}
	if secret == "" {
		return errors.New("the password is empty; make one with `openssl rand -hex 16`")
	}
	if _, listed := p[agent]; listed {
		return errors.New("this agent has a password on an earlier line; keep one")
	}
	entry := password{hash: hashOf(secret), ceiling: event.High}
	if len(fields) == 3 {
		var err error
		if entry.ceiling, err = event.ParseUrgency(fields[2]); err != nil {
			return errors.New("the third field is not high, normal or background; a password cannot hold a colon")
		}
	}
	p[agent] = entry
	return nil
}

// SetPasswords replaces the passwords. The connections of those that have changed or gone are ended.
func (k *Keeper) SetPasswords(passwords Passwords) {
	k.changing.Lock()
	defer k.changing.Unlock()
	before := k.current.Load()
	next := *before
	next.passwords = map[login]*Grant{}
	for agent, p := range passwords {
		key := login{agent, p.hash}
		grant := before.passwords[key]
		if grant == nil || grant.Ceiling != p.ceiling {
			grant = newGrant(api.Access{Name: agent, Role: api.RoleAgent, MaxUrgency: p.ceiling.String()})
		}
		next.passwords[key] = grant
	}
	k.current.Store(&next)
	endDropped(before.passwords, next.passwords)
}

// SetToken replaces the admin token, which is an operator's secret. An empty one matches nothing.
func (k *Keeper) SetToken(token string) {
	k.changing.Lock()
	defer k.changing.Unlock()
	next := *k.current.Load()
	next.token = nil
	next.tokenHash = ""
	if token != "" {
		next.token = newGrant(api.Access{Name: tokenName, Role: api.RoleOperator})
		next.tokenHash = hashOf(token)
	}
	k.current.Store(&next)
}

// Empty reports whether there is neither an admin token nor any secret.
func (k *Keeper) Empty() bool {
	now := k.current.Load()
	return now.token == nil && len(now.grants) == 0
}
