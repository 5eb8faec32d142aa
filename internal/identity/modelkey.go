package identity

import (
	"context"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
)

// identifyKey names a credential of a provider that has no Accounts. It is its own owner until an answer or a
// lookup names another, and the governor records that.
func (d *Directory) identifyKey(ctx context.Context, s *server, given provider.Credential) Caller {
	p := secretKey{s, given.Secret + "\n" + given.Account}
	if len(p.secret) > maxAuthorization {
		return d.unverified(p, given.Kind)
	}
	c := d.bySecret(p)
	if c != nil {
		d.findUser(ctx, c, given)
		return d.keyCaller(c)
	}
	c = d.newCredential(p, strings.Clone(given.Kind), "")
	c.state.Store(&credentialState{owner: s.keyOwner(c.alias), lookupAt: time.Now()})
	known := d.recall(c)
	c, admitted := d.admit(c)
	if !admitted && !known {
		return Caller{c.id, Unverified, c.fingerprint}
	}
	d.findUser(ctx, c, given)
	return d.keyCaller(c)
}

func (d *Directory) keyCaller(c *credential) Caller {
	c.touch()
	owner, named := d.governor.Owner(c.id)
	if c.server.learner != nil {
		owner = d.learnersOwner(c, owner)
	} else if !named {
		owner = c.state.Load().owner
	}
	return Caller{c.id, owner, c.fingerprint}
}
