package identity

import (
	"bytes"
	"iter"
	"slices"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// Together these keep the tokens seen in traffic under about 50 MB, and under 10 MB at their real length.
const (
	maxCredentials   = 10_000
	maxAuthorization = 2048
	// maxUnknown is how many credentials of unknown owner are taken in each minute.
	maxUnknown = 2000

	maxIdleMinutes         = 10
	maxRejectedIdleMinutes = 2
)

func (d *Directory) bySecret(p secretKey) *credential {
	found, _ := d.byToken.Load(p)
	c, _ := found.(*credential)
	return c
}

func (d *Directory) named(identity string) *credential {
	found, _ := d.byID.Load(identity)
	c, _ := found.(*credential)
	return c
}

func (d *Directory) credentials() iter.Seq[*credential] {
	return func(yield func(*credential) bool) {
		d.byID.Range(func(id, value any) bool {
			c := value.(*credential)
			return id != c.id || yield(c)
		})
	}
}

// withAnonymous lists the credentials, and each server's anonymous one.
func (d *Directory) withAnonymous() []*credential {
	all := slices.Collect(d.credentials())
	for host, s := range d.servers.Load().withAccounts {
		if host == s.host {
			all = append(all, s.anonymous)
		}
	}
	return all
}

// admit returns the credential to use for c, which may have arrived meanwhile, or false if there is no room.
func (d *Directory) admit(c *credential) (*credential, bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if earlier := d.bySecret(c.secretKey); earlier != nil {
		return earlier, true
	}
	unknown := !c.state.Load().learnt
	if d.count >= maxCredentials || unknown && d.unknown >= maxUnknown {
		return c, false
	}
	if unknown {
		d.unknown++
		if d.unknown == maxUnknown {
			d.log.Warn("too many new credentials: for the rest of this minute further ones share one owner",
				"limit", maxUnknown, "owner", Unverified)
		}
	}
	d.insert(c)
	return c, true
}

// insert replaces any credential with the same secret, without a moment in which a request finds neither.
// The caller holds mu.
func (d *Directory) insert(c *credential) {
	earlier := d.bySecret(c.secretKey)
	if c.secret != "" {
		d.byToken.Store(c.secretKey, c)
		d.byID.Store(c.alias, c) // the id from before it was registered must not get round a limit on agents
	}
	d.byID.Store(c.id, c)
	d.count++
	if earlier != nil {
		d.drop(earlier)
	}
}

// drop needs mu held.
func (d *Directory) drop(c *credential) {
	d.byToken.CompareAndDelete(c.secretKey, c)
	d.byID.CompareAndDelete(c.id, c)
	d.byID.CompareAndDelete(c.alias, c)
	d.count--
}

// sweep runs once a minute.
func (d *Directory) sweep() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.unknown = 0
	for _, c := range d.withAnonymous() {
		idle := c.idleMinutes.Add(1)
		expired := idle > maxIdleMinutes || idle > maxRejectedIdleMinutes && c.state.Load().rejected
		if expired && c.registration == nil && c != c.server.anonymous {
			d.drop(c)
		}
	}
}

// Rekey changes the fingerprint key, and with it the ids of unregistered tokens. Those in use keep their owners.
func (d *Directory) Rekey(key []byte) {
	key = bytes.Clone(key)
	var learnt []*event.Intent
	d.mu.Lock()
	if !bytes.Equal(*d.key.Swap(&key), key) {
		for _, old := range slices.Collect(d.credentials()) {
			if old.secret == "" || !old.isToken() {
				continue
			}
			c := d.newCredential(old.secretKey, old.kind, old.authorization)
			if old.registration != nil {
				c.registration = old.registration
				c.id = old.id
			}
			if s := old.state.Load(); s.rejected {
				c.state.Store(s)
			} else if s.learnt {
				c.state.Store(s)
				learnt = append(learnt, &event.Intent{Identity: c.alias, Owner: s.owner})
			}
			d.insert(c)
		}
	}
	d.mu.Unlock()
	for _, in := range learnt {
		d.note(event.OwnerLearned, in, nil)
	}
}
