package identity

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const maxRegistered = 1000

func (d *Directory) loadRegistered() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, r := range d.store.registrations {
		c, err := d.restore(r)
		if err != nil {
			return d.store.unusable(err)
		}
		if problem := c.problem(); problem != "" {
			d.log.Warn("registered identity cannot be used", "identity", r.Name, "problem", problem)
		}
		d.insert(c)
	}
	return nil
}

func (d *Directory) restore(r *registration) (*credential, error) {
	if r.TokenEnv == "" {
		secret, err := d.store.unseal(r)
		if err != nil {
			return nil, err
		}
		return d.newRegistered(r, secret)
	}
	token := r.tokenFromEnv()
	if d.bySecret(secretKey{d.servers.Load().of(r.Host), token}) != nil {
		token = "" // one token has one name
	}
	return d.newRegistered(r, token)
}

// newRegistered makes the credential of a registration, from its token or private key.
func (d *Directory) newRegistered(r *registration, secret string) (*credential, error) {
	server := d.servers.Load().of(r.Host)
	minter, err := server.accounts.Minter(api.IdentityRequest{
		Type: r.Type, AppID: r.AppID, InstallationID: r.InstallationID, PrivateKey: secret,
	})
	if err != nil {
		return nil, invalid("%v", err)
	}
	if minter != nil {
		c := &credential{secretKey: secretKey{server: server}, kind: minter.Kind(), registration: r}
		c.id = cmp.Or(r.Name, "app")
		c.minted = &mintedToken{minter: minter}
		c.state.Store(&credentialState{owner: server.qualify(minter.Owner()), learnt: true})
		return c, nil
	}
	c := d.newCredential(secretKey{server, secret}, server.credential(bearer(secret)).Kind, bearer(secret))
	c.registration = r
	c.id = cmp.Or(r.Name, c.alias)
	switch {
	case r.Owner != "" && r.TokenEnv == "": // a variable may hold another user's token by now
		c.state.Store(&credentialState{owner: r.Owner, learnt: true})
	case secret == "" || !server.governed:
		c.state.Store(&credentialState{owner: cmp.Or(r.Owner, Unverified)})
	default:
		d.recall(c)
	}
	return c, nil
}

func (d *Directory) registered(name string) *credential {
	if c := d.named(name); c != nil && c.registration != nil && c.id == name {
		return c
	}
	return nil
}

// problem says why a credential must not be sent, or is "".
func (c *credential) problem() string {
	r := c.registration
	switch {
	case !c.server.governed:
		return fmt.Sprintf("%s is not governed: start the daemon with --host %[1]s", c.server.host)
	case c.state.Load().rejected:
		return c.server.accounts.Title() + " rejects the token: remove the identity and add a new token"
	case r == nil || r.TokenEnv == "" || c.secret != "":
		return ""
	case r.tokenFromEnv() != "":
		return r.TokenEnv + " holds the token of another identity: remove one of the two"
	}
	return r.missingEnv()
}

// Add registers a credential once the provider has accepted it, and records its limits. Errors are *api.Error.
func (d *Directory) Add(ctx context.Context, req api.IdentityRequest) (api.Identity, error) {
	r, secret, err := d.readRequest(req)
	if err != nil {
		return api.Identity{}, err
	}
	c, err := d.newRegistered(r, secret)
	if err != nil {
		return api.Identity{}, err
	}
	d.registryMu.Lock()
	err = d.checkRoom(c)
	d.registryMu.Unlock()
	if err != nil {
		return api.Identity{}, err
	}

	f, err := d.verify(ctx, c)
	if err != nil {
		return api.Identity{}, err
	}

	d.registryMu.Lock()
	defer d.registryMu.Unlock()
	if err := d.checkRoom(c); err != nil { // another may have been added while the provider was asked
		return api.Identity{}, err
	}
	if r.Name == "" {
		r.Name = d.defaultName(c, f)
		c.id = r.Name
		c.fromPolicy.Store(nil)
	}
	if f.learnt {
		r.Owner = f.owner
	}
	if r.TokenEnv == "" {
		err = d.store.seal(r, secret)
	}
	if err == nil {
		err = d.store.save(append(slices.Clone(d.store.registrations), r))
	}
	if err != nil {
		return api.Identity{}, api.Errorf(http.StatusInternalServerError, "the identity was not stored: %v", err)
	}
	in := pollIntent(c, cmp.Or(d.policyOwner(c), f.owner))
	in.Scope = cmp.Or(r.Scope, event.GlobalScope)
	d.note(event.IdentityRegistered, in, &event.Notice{Message: r.Type + " on " + r.Host})
	d.report(c, f, true)
	c.change(f.apply)
	d.mu.Lock()
	d.insert(c)
	d.mu.Unlock()
	return d.describe(c), nil
}

// verify has the provider accept a credential that is not yet registered.
func (d *Directory) verify(ctx context.Context, c *credential) (lookupResult, error) {
	if c.minted != nil {
		if err := d.mint(ctx, c); err != nil {
			return lookupResult{}, err
		}
	}
	authorization, err := d.authorization(ctx, c)
	if err != nil {
		return lookupResult{}, api.Errorf(http.StatusBadGateway, "%v", err)
	}
	f := d.query(ctx, c, authorization, true)
	switch {
	case f.rejected:
		return f, invalid("the token was not stored: %v. Check that it is whole, has not expired, and is for %s",
			f.failure, c.server.host)
	case !f.accepted:
		return f, api.Errorf(http.StatusBadGateway, "the token could not be checked, and was not stored: %v", f.failure)
	}
	return f, nil
}

// checkRoom needs registryMu held.
func (d *Directory) checkRoom(c *credential) error {
	r := c.registration
	if len(d.store.registrations) >= maxRegistered {
		return conflict("%d identities are registered, which is the limit: remove one first", maxRegistered)
	}
	twin := d.bySecret(c.secretKey)
	for _, other := range d.store.registrations {
		sameMinter := c.minted != nil && other.InstallationID == r.InstallationID && other.Host == r.Host
		if sameMinter || twin != nil && twin.registration == other {
			return conflict("that credential is already registered, as %s", other.Name)
		}
		if other.Name == r.Name {
			return conflict("the name %s is taken: choose another, or run `ratelord identity remove %[1]s` first",
				r.Name)
		}
	}
	return nil
}

func conflict(format string, args ...any) error {
	return api.Errorf(http.StatusConflict, format, args...)
}

// defaultName is made from the owner, and numbered if it is taken.
func (d *Directory) defaultName(c *credential, f lookupResult) string {
	owner, _, _ := strings.Cut(f.owner, "@")
	base := strings.ReplaceAll(strings.TrimPrefix(owner, "user:"), ":", "-")
	if !isName(base) || len(base) > maxName-len("-1000") {
		base = c.kind
	}
	name := base
	for n := 2; d.named(name) != nil; n++ {
		name = fmt.Sprint(base, "-", n)
	}
	return name
}

// List returns the registered identities, oldest first.
func (d *Directory) List() []api.Identity {
	d.registryMu.Lock()
	defer d.registryMu.Unlock()
	list := []api.Identity{}
	for _, r := range d.store.registrations {
		list = append(list, d.describe(d.named(r.Name)))
	}
	return list
}

func (d *Directory) describe(c *credential) api.Identity {
	identity := c.registration.describe()
	identity.Owner = cmp.Or(d.policyOwner(c), c.state.Load().owner)
	identity.Problem = c.problem()
	if c.minted != nil {
		if _, _, failure := c.minted.current(); failure != nil {
			identity.Problem = failure.Error()
		}
	}
	return identity
}

// Remove forgets a registered identity. Its token still works, under an unregistered id. Errors are *api.Error.
func (d *Directory) Remove(name string) error {
	d.registryMu.Lock()
	defer d.registryMu.Unlock()
	c := d.registered(name)
	if c == nil {
		return api.Errorf(http.StatusNotFound, "no identity is registered as %s: see `ratelord identity list`",
			provider.Quote(name))
	}
	others := slices.Clone(d.store.registrations)
	others = slices.DeleteFunc(others, func(r *registration) bool { return r == c.registration })
	if err := d.store.save(others); err != nil {
		return api.Errorf(http.StatusInternalServerError, "the identity was not removed: %v", err)
	}
	d.mu.Lock()
	d.drop(d.named(name)) // not c, which Rekey may have replaced
	d.mu.Unlock()
	d.note(event.IdentityRemoved, &event.Intent{Agent: event.DaemonAgent, Identity: name}, nil)
	return nil
}
