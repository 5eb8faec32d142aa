package identity

import (
	"cmp"
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// findUser asks a provider that has no Accounts whose a credential is, if it can be asked and that is due. It waits a
// few seconds for the answer.
func (d *Directory) findUser(ctx context.Context, c *credential, given provider.Credential) {
	finder, finds := c.server.provider.(provider.UserFinder)
	isDue := func() bool {
		at := c.state.Load().lookupAt
		return !at.IsZero() && !time.Now().Before(at) && d.governor.Rules().Identity(c.id).Owner == ""
	}
	if !finds || !d.ownCalls || !isDue() {
		return
	}
	d.startOnce(taskKey{lookup: c}, 0, func() {
		if r := finder.UserRequest(given); r == nil {
			c.change(func(s *credentialState) { s.lookupAt = time.Time{} })
		} else if isDue() {
			d.withSlot(func() { d.askUser(c, finder, r) })
		}
	}).wait(ctx, taskWait)
}

func (d *Directory) askUser(c *credential, finder provider.UserFinder, r *http.Request) {
	call := newCall(c, lookupWorkload, r)
	a := answer{}
	settle, err := d.governor.Lookup(call.intent)
	if a.err = err; err == nil {
		a = d.send(d.ctx, call, "")
	}
	if login := finder.ReadUser(a.body); a.is(http.StatusOK) && text.IsWord(login, maxLogin) {
		d.note(event.OwnerLearned,
			&event.Intent{Identity: c.alias, Owner: c.server.keyOwner("user:" + strings.ToLower(login))}, nil)
	}
	if err == nil {
		settle(d.keyCaller(c).Owner, a.usage, a.limits)
	}
	c.change(func(s *credentialState) {
		s.lookupAt = time.Time{}
		if a.transient() {
			s.lookupAt = time.Now().Add(max(a.pause(), backoff(s.failures)))
			s.failures++
		}
	})
}

// keyOwner names the owner of a user's pools, or a credential's, on a server without accounts.
func (s *server) keyOwner(holder string) string {
	if s.learner != nil {
		return s.learner.OwnerName(holder)
	}
	return s.provider.Name() + ":" + holder
}

// learnersOwner names an owner afresh each time, since the policy file in force has a say in that.
func (d *Directory) learnersOwner(c *credential, learnt string) string {
	holder := strings.TrimPrefix(learnt, c.server.provider.Name()+":")
	holder, _, _ = strings.Cut(cmp.Or(d.governor.Rules().Identity(c.id).Owner, holder, c.alias), "@")
	return c.server.keyOwner(holder)
}
