package identity

import (
	"cmp"
	"encoding/hex"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Unverified is the owner of credentials that have no pool of their own.
const Unverified = event.Unverified

const anonymous = event.Anonymous

// secretKey is a credential however its header is spelt.
type secretKey struct {
	server *server
	secret string
}

// A credential is a token in use, a registered identity, or all that one signer signs.
type credential struct {
	secretKey
	kind, authorization string
	fingerprint         [16]byte
	// id is the registered name, or else alias.
	id string
	// alias is the kind and fingerprint. Learnt owners are filed under it, since a name can pass to another token.
	alias string

	registration *registration // nil unless registered
	minted       *mintedToken  // nil unless it mints its own tokens

	state       atomic.Pointer[credentialState]
	fromPolicy  atomic.Pointer[policyOwner]
	idleMinutes atomic.Int32
}

// A credentialState is what is known of a credential. It is replaced whole, so that requests read it without a lock.
type credentialState struct {
	owner string
	// learnt says that owner is certain. Until then it is the credential itself, or a guess.
	learnt   bool
	rejected bool
	// lookupAt is when to ask the provider about the credential; zero for never.
	lookupAt time.Time
	failures int
	// clearedAt is when a lookup last showed that a 401 was the request's fault.
	clearedAt time.Time
	// pollAt ends the pause after a 404 to a poll, and missedPolls counts those in a row.
	pollAt      time.Time
	missedPolls int
	// mainPool is as the last poll showed it.
	mainPool event.Limits
}

// policyOwner spares a request the search through the policy file.
type policyOwner struct {
	rules *policy.Set
	owner string
}

// aliasBytes is how much of its fingerprint a credential's alias shows.
const aliasBytes = 6

func (d *Directory) newCredential(p secretKey, kind, authorization string) *credential {
	c := &credential{secretKey: p, kind: kind, authorization: authorization, fingerprint: d.fingerprint(p)}
	c.alias = kind + ":" + hex.EncodeToString(c.fingerprint[:aliasBytes])
	c.id = c.alias
	c.state.Store(&credentialState{owner: c.ownOwner(), lookupAt: time.Now()})
	return c
}

// recall takes the owner that was learnt before a restart or by another node. In a fleet that may ask Redis.
func (d *Directory) recall(c *credential) bool {
	owner, ok := d.governor.Owner(c.alias)
	if ok {
		c.state.Store(&credentialState{owner: owner, learnt: true})
	}
	return ok
}

func (c *credential) ownOwner() string { return c.server.qualify(c.alias) }

func (c *credential) change(edit func(*credentialState)) {
	for {
		old := c.state.Load()
		next := *old
		edit(&next)
		if c.state.CompareAndSwap(old, &next) {
			return
		}
	}
}

// touch writes at most once a minute, so that the cores serving one token do not contend.
func (c *credential) touch() {
	if c.idleMinutes.Load() != 0 {
		c.idleMinutes.Store(0)
	}
}

// isToken reports whether the provider can be asked about the credential.
func (c *credential) isToken() bool {
	return c.kind != anonymous && c.server.accounts != nil && !c.server.accounts.IsSigned(c.kind)
}

func (d *Directory) owner(c *credential) string {
	s := c.state.Load()
	if s.rejected && c.isToken() {
		return Unverified
	}
	return cmp.Or(d.policyOwner(c), s.owner)
}

// policyOwner is the owner that the policy file in force gives, or "".
func (d *Directory) policyOwner(c *credential) string {
	if !c.isToken() {
		return ""
	}
	rules := d.governor.Rules()
	cached := c.fromPolicy.Load()
	if cached == nil || cached.rules != rules {
		cached = &policyOwner{rules: rules}
		if owner := rules.Identity(c.id).Owner; owner != "" {
			cached.owner = c.server.qualify(owner)
		}
		c.fromPolicy.Store(cached)
	}
	return cached.owner
}
