package proxy

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
	"github.com/ratelord/ratelord/proxy/internal/govern"
)

// Passwords ties each proxy password to an agent.
type Passwords struct{ accounts map[string]account }

type account struct {
	digest     [sha256.Size]byte
	maxUrgency event.Urgency
}

// ParsePasswords reads lines of agent:password[:max_urgency]. Blank lines and those that begin with # are skipped.
// Its errors begin with name and the line, and quote nothing that could be a password.
func ParsePasswords(name string, data []byte) (*Passwords, error) {
	p := &Passwords{accounts: map[string]account{}}
	for n, line := range text.Lines(data) {
		if err := p.add(strings.Split(line, ":")); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", name, n, err)
		}
	}
	if len(p.accounts) == 0 {
		return nil, fmt.Errorf("%s has no passwords; add a line agent:password for each agent", name)
	}
	return p, nil
}

func (p *Passwords) add(fields []string) error {
	if len(fields) < 2 || len(fields) > 3 || strings.ContainsRune(fields[0]+fields[1], utf8.RuneError) {
		return errors.New("write agent:password or agent:password:max_urgency, in UTF-8; a password cannot hold a colon")
	}
	agent, password := strings.TrimSpace(fields[0]), strings.TrimSpace(fields[1])
	if agent == "" || len(agent) > govern.MaxNameBytes || strings.Contains(agent, "~") || text.Printable(agent) != agent {
		return fmt.Errorf("an agent's name is 1 to %d bytes of printable UTF-8, without ~", govern.MaxNameBytes)
	}
	if password == "" {
		return errors.New("the password is empty; make one with `openssl rand -hex 16`")
	}
	if _, listed := p.accounts[agent]; listed {
		return errors.New("this agent has a password on an earlier line; keep one")
	}
	a := account{digest: sha256.Sum256([]byte(password)), maxUrgency: event.High}
	if len(fields) == 3 {
		var err error
		if a.maxUrgency, err = event.ParseUrgency(fields[2]); err != nil {
			return errors.New("the third field is not high, normal or background; a password cannot hold a colon")
		}
	}
	p.accounts[agent] = a
	return nil
}

// check compares in constant time, whether or not the agent exists.
func (p *Passwords) check(agent, password string) (maxUrgency event.Urgency, ok bool) {
	a, known := p.accounts[agent]
	digest := sha256.Sum256([]byte(password))
	return a.maxUrgency, subtle.ConstantTimeCompare(digest[:], a.digest[:]) == 1 && known
}
