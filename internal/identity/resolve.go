package identity

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Caller is who a request comes from.
type Caller struct {
	Identity, Owner string
	// Fingerprint differs for any two credentials, even two of one signer, so it can key a cache.
	Fingerprint [16]byte
}

// Identify names the credential that a request presents. It may wait a few seconds for the first lookup of a
// credential, or for a poll of a stale pool. An empty host means the main server.
func (d *Directory) Identify(ctx context.Context, host string, given provider.Credential, resource string) Caller {
	if s := d.servers.Load().withoutAccounts[host]; s != nil {
		return d.identifyKey(ctx, s, given)
	}
	server := d.servers.Load().of(host)
	p := secretKey{server, given.Secret}
	switch {
	case !server.governed || len(given.Authorization) > maxAuthorization:
		return d.unverified(p, given.Kind)
	case given.Kind == anonymous:
		return d.prepare(ctx, server.anonymous, resource)
	case server.accounts.IsSigned(given.Kind):
		return d.identifySigner(p, given.Kind)
	}
	c := d.bySecret(p)
	if c != nil {
		return d.prepare(ctx, c, resource)
	}
	// The copies keep the request's own memory from being held.
	p.secret = strings.Clone(p.secret)
	c = d.newCredential(p, given.Kind, strings.Clone(given.Authorization))
	known := d.recall(c)
	switch c, admitted := d.admit(c); {
	case admitted:
		return d.prepare(ctx, c, resource)
	case known:
		return d.caller(c)
	}
	return Caller{c.id, cmp.Or(d.policyOwner(c), Unverified), c.fingerprint}
}

// identifySigner gives all that one signer signs one identity. The signature cannot be checked here, so that identity
// grants nothing: it is never a registered name, it is never polled, and each credential keeps its own fingerprint.
func (d *Directory) identifySigner(p secretKey, kind string) Caller {
	signer := p.server.accounts.Signer(p.secret)
	if signer == "" {
		return d.unverified(p, kind)
	}
	id := p.server.qualify(signer)
	if d.registered(id) != nil {
		return d.unverified(p, kind)
	}
	// No token's secret begins with a space, so this key is the signer's alone.
	c := &credential{secretKey: secretKey{p.server, " " + signer}, kind: kind, id: id, alias: id}
	c.state.Store(&credentialState{owner: id})
	c, admitted := d.admit(c)
	if !admitted {
		return d.unverified(p, kind)
	}
	c.touch()
	return Caller{id, id, d.fingerprint(p)}
}

// Resolve is Identify for the value of an Authorization header.
func (d *Directory) Resolve(ctx context.Context, host, authorization, resource string) Caller {
	return d.Identify(ctx, host, d.servers.Load().of(host).credential(authorization), resource)
}

// Find returns the caller behind a registered name or an id seen in traffic, and waits as Resolve does.
func (d *Directory) Find(ctx context.Context, identity, resource string) (Caller, bool) {
	if identity == anonymous {
		return d.prepare(ctx, d.servers.Load().main.anonymous, resource), true
	}
	if c := d.named(identity); c != nil {
		return d.prepare(ctx, c, resource), true
	}
	owner, ok := d.governor.Owner(identity)
	if !ok {
		return Caller{}, false
	}
	// The token has been forgotten, so nothing can be polled; the owner's name still tells its server.
	if ruled := d.governor.Rules().Identity(identity).Owner; ruled != "" {
		_, host, _ := strings.Cut(owner, "@")
		owner = d.servers.Load().of(cmp.Or(host, provider.DefaultHost())).qualify(ruled)
	}
	return Caller{Identity: identity, Owner: owner}, true
}

// prepare brings what is known of a credential and its pool up to date, as far as a short wait allows.
func (d *Directory) prepare(ctx context.Context, c *credential, resource string) Caller {
	if c.server.accounts == nil {
		return d.keyCaller(c)
	}
	c.touch()
	if d.lookupIsDue(c) {
		d.startOnce(taskKey{lookup: c}, 0, func() { d.lookUp(c) }).wait(ctx, taskWait)
		return d.caller(c)
	}
	caller := d.caller(c)
	if caller.Owner != Unverified && d.governor.Stale(caller.Owner, resource) && d.canPoll(c) {
		d.startPoll(c, caller.Owner, pollGap).wait(ctx, taskWait)
		return d.caller(c)
	}
	return caller
}

func (d *Directory) caller(c *credential) Caller { return Caller{c.id, d.owner(c), c.fingerprint} }

func (d *Directory) unverified(p secretKey, kind string) Caller {
	c := d.newCredential(p, kind, "")
	return Caller{c.id, Unverified, c.fingerprint}
}

// Minted ties a token to the owner that it was minted for. Call it before the client is given the token.
func (d *Directory) Minted(host, mintedFor, token string) {
	server := d.servers.Load().of(host)
	given := server.credential(bearer(token))
	owner := server.accounts.MintedOwner(mintedFor)
	if owner == "" || !server.governed || token == "" || len(bearer(token)) > maxAuthorization {
		return
	}
	c := d.newCredential(secretKey{server, given.Secret}, given.Kind, bearer(token))
	known := &credentialState{owner: server.qualify(owner), learnt: true}
	c.state.Store(known)
	c, _ = d.admit(c)
	c.state.Store(known)
	d.note(event.OwnerLearned, &event.Intent{Identity: c.alias, Owner: known.owner}, nil)
}

// Rejected reports a 401, or another answer that shows a token not to be honoured.
//
// A good token gets a 401 too, on the routes that want another kind, and must not leave its pool by that. So if the
// token is presented again, one lookup decides.
func (d *Directory) Rejected(identity string) {
	c := d.named(identity)
	if c == nil || !c.isToken() {
		return
	}
	if c.minted != nil {
		c.discardToken()
		return
	}
	now := time.Now()
	c.change(func(s *credentialState) {
		if !s.rejected && now.Sub(s.clearedAt) >= pollGap {
			s.rejected = true
			s.lookupAt = now
		}
	})
}

// IsRejected reports whether the provider has turned an identity's token down.
func (d *Directory) IsRejected(identity string) bool {
	c := d.named(identity)
	return c != nil && c.state.Load().rejected
}

// HasAccounts reports whether a host is governed by a provider that has them.
func (d *Directory) HasAccounts(host string) bool { return d.servers.Load().withAccounts[host] != nil }

// Accepted reports a 2xx answer. It takes back a rejection, as for a token too new for the provider to know,
// and is needed only where the caller's Owner is Unverified.
func (d *Directory) Accepted(identity string) {
	if c := d.named(identity); c != nil && c.state.Load().rejected {
		c.change(func(s *credentialState) {
			s.rejected = false
			s.lookupAt = time.Time{}
			if !s.learnt {
				s.lookupAt = time.Now().Add(backoff(s.failures))
			}
		})
	}
}

func bearer(token string) string { return "Bearer " + token }
