package identity

import (
	"strings"

	"github.com/ratelord/ratelord/internal/provider"
)

// identifyKey names a credential of a provider that has no Accounts. Nothing can be asked about it, so it is its own
// owner until an answer names another, and the governor records that.
func (d *Directory) identifyKey(s *server, given provider.Credential) Caller {
	p := secretKey{s, given.Secret + "\n" + given.Account}
	if len(p.secret) > maxAuthorization {
		return d.unverified(p, given.Kind)
	}
	c := d.bySecret(p)
	if c != nil {
		return d.keyCaller(c)
	}
	c = d.newCredential(p, strings.Clone(given.Kind), "")
	c.state.Store(&credentialState{owner: s.provider.Name() + ":" + c.alias})
	known := d.recall(c)
	c, admitted := d.admit(c)
	if !admitted && !known {
		return Caller{c.id, Unverified, c.fingerprint}
	}
	return d.keyCaller(c)
}

func (d *Directory) keyCaller(c *credential) Caller {
	c.touch()
	owner, named := d.governor.Owner(c.id)
	if !named {
		owner = c.state.Load().owner
	}
	return Caller{c.id, owner, c.fingerprint}
}
