// Package access says who may use a shared daemon: the secrets that `ratelord access` gives out, the proxy's passwords
// and the admin token.
package access

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// secretPrefix lets scanners, and this package, recognise a secret.
const secretPrefix = "rlsecret_"

// tokenName stands for the admin token in the ledger.
const tokenName = "admin-token"

// A Grant is what one secret or password allows.
type Grant struct {
	api.Access
	// Ceiling is the most urgency that its agents may claim.
	Ceiling event.Urgency

	life context.Context
	end  context.CancelFunc
}

func newGrant(a api.Access) *Grant {
	g := &Grant{Access: a, Ceiling: event.High}
	if urgency, err := event.ParseUrgency(a.MaxUrgency); err == nil {
		g.Ceiling = urgency
	}
	g.life, g.end = context.WithCancel(context.Background())
	return g
}

// Covers reports whether an agent's name is the grant's own.
func (g *Grant) Covers(agent string) bool { return text.Glob(g.Name).Matches(agent) }

// Ended reports whether it has been revoked, or has expired.
func (g *Grant) Ended() bool {
	return g.life.Err() != nil || !g.Expires.IsZero() && !time.Now().Before(g.Expires)
}

// AfterEnd is [context.AfterFunc] for the grant's end.
func (g *Grant) AfterEnd(f func()) (stop func() bool) { return context.AfterFunc(g.life, f) }

// hashOf needs no salt and no stretching for what is stored, which is 130 random bits.
func hashOf(secret string) string {
	digest := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(digest[:])
}

// A Cause is why someone was turned away. It is stored, and labels a metric.
type Cause string

// The causes.
const (
	NoSecret    Cause = "no_secret"
	WrongSecret Cause = "wrong_secret"
	Revoked     Cause = "revoked"
	Expired     Cause = "expired"
	WrongName   Cause = "wrong_name"
	WrongRole   Cause = "wrong_role"
	HostRefused Cause = "host_refused"
)

// Causes lists them all.
var Causes = []Cause{NoSecret, WrongSecret, Revoked, Expired, WrongName, WrongRole, HostRefused}

// A Refusal has a reason that the caller may be shown.
type Refusal struct {
	Cause  Cause
	Reason string
}

var (
	noSecret    = &Refusal{NoSecret, "no secret or password was sent"}
	wrongSecret = &Refusal{WrongSecret, "the secret or password is not known here"}
)

// Identify finds whose secret or admin token this is.
func (k *Keeper) Identify(secret string) (*Grant, *Refusal) {
	if secret == "" {
		return nil, noSecret
	}
	// A map's timing tells at most of the hash, which is of no help in finding the secret.
	now, hash := k.current.Load(), hashOf(secret)
	if now.token != nil && hash == now.tokenHash {
		return now.token, nil
	}
	return now.find(hash)
}

// LogIn checks an agent's name and secret or password for the proxy. A secret for one name needs none to be sent.
func (k *Keeper) LogIn(agent, secret string) (*Grant, *Refusal) {
	if secret == "" {
		return nil, noSecret
	}
	now, hash := k.current.Load(), hashOf(secret)
	if grant := now.passwords[login{agent, hash}]; grant != nil {
		return grant, nil
	}
	grant, refusal := now.find(hash)
	switch {
	case refusal != nil:
		return nil, refusal
	case grant.Role == api.RoleViewer:
		return nil, &Refusal{WrongRole, "the secret is a viewer's, which cannot use the proxy"}
	case !grant.Covers(agent) && (agent != "" || !text.Glob(grant.Name).Literal()):
		return nil, &Refusal{WrongName, "the secret is for the agent " + grant.Name}
	}
	return grant, nil
}

func (s *state) find(hash string) (*Grant, *Refusal) {
	switch e, known := s.entries[hash]; {
	case !known:
		return nil, wrongSecret
	case e.Revoked:
		return nil, &Refusal{Revoked, "the secret has been revoked"}
	case s.grants[hash].Ended():
		return nil, &Refusal{Expired, "the secret expired at " + e.Expires.Format(time.RFC3339)}
	}
	return s.grants[hash], nil
}

// isSecret reports whether a text that was sent as a name would let someone in.
func (s *state) isSecret(name string) bool {
	hash := hashOf(name)
	for known := range s.passwords {
		if known.hash == hash {
			return true
		}
	}
	return hash == s.tokenHash || strings.Contains(name, secretPrefix)
}
