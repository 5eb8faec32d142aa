package identity

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	pollWorkload = "poll"
	// unlimitedPause is how long a server that says it has no limits is left alone.
	unlimitedPause = time.Hour
	// A refresh polls the maxRefreshed owners used last, unless one was polled within refreshGap.
	maxRefreshed = 4
	refreshGap   = time.Second
)

// canPoll reports whether a poll with this credential would show its owner's pools.
func (d *Directory) canPoll(c *credential) bool {
	s := c.state.Load()
	awaitsLookup := !s.lookupAt.IsZero() && d.policyOwner(c) == ""
	hasPools := c.isToken() || c.kind == anonymous && c.server.accounts != nil
	return d.ownCalls && hasPools && !awaitsLookup && c.mayBePolled() && c.problem() == ""
}

// pollDue polls each owner that is due with the credential of theirs that was used last.
func (d *Directory) pollDue() {
	if !d.ownCalls {
		return
	}
	chosen := map[string]*credential{}
	for _, owner := range d.governor.Due() {
		chosen[owner] = nil
	}
	if len(chosen) == 0 {
		return
	}
	for _, c := range d.withAnonymous() {
		owner := d.owner(c)
		best, due := chosen[owner]
		if due && d.canPoll(c) && (best == nil || c.idleMinutes.Load() < best.idleMinutes.Load()) {
			chosen[owner] = c
		}
	}
	for owner, c := range chosen {
		if c != nil {
			d.startPoll(c, owner, pollGap)
		}
	}
}

// Refresh polls the owners used last, so that spending past the proxy shows. It waits a few seconds at most.
func (d *Directory) Refresh(ctx context.Context) {
	idle := map[*credential]int32{}
	used := slices.DeleteFunc(d.withAnonymous(), func(c *credential) bool {
		idle[c] = c.idleMinutes.Load()
		return idle[c] > maxIdleMinutes || !d.canPoll(c)
	})
	slices.SortFunc(used, func(a, b *credential) int { return cmp.Compare(idle[a], idle[b]) })
	polls := map[string]*task{}
	for _, c := range used {
		if owner := d.owner(c); polls[owner] == nil && len(polls) < maxRefreshed {
			polls[owner] = d.startPoll(c, owner, refreshGap)
		}
	}
	for _, poll := range polls {
		poll.wait(ctx, taskWait)
	}
}

func (d *Directory) startPoll(c *credential, owner string, gap time.Duration) *task {
	return d.startOnce(taskKey{poll: owner}, gap, func() { d.withSlot(func() { d.poll(c, owner) }) })
}

func (d *Directory) poll(c *credential, owner string) {
	authorization, err := d.authorization(d.ctx, c)
	if err != nil {
		return // identity list shows why
	}
	a := d.sendAs(d.ctx, owner, newCall(c, pollWorkload, c.server.accounts.LimitsRequest()), authorization)
	limits := c.readPoll(a)
	switch {
	case limits != nil:
		d.governor.Polled(pollIntent(c, owner), a.usage.Date, limits)
		if pool := c.server.mainPool(limits); pool != nil {
			c.change(func(s *credentialState) { s.mainPool = *pool })
		}
	case a.rejected && c.minted != nil:
		c.discardToken()
	case a.rejected && c.isToken(): // one more lookup will show whether that answer was an odd one
		c.change(func(s *credentialState) {
			s.rejected = true
			s.lookupAt = time.Now().Add(time.Minute)
		})
	default:
		d.log.Debug("poll failed", "owner", owner, "error", a.failure())
	}
}

// readPoll returns the limits in the answer to a poll, or nil. A 404 puts off this credential's next poll, and
// everyone's only if it says that there are no limits and nothing has shown otherwise.
func (c *credential) readPoll(a answer) (limits []event.Limits) {
	switch {
	case a.is(http.StatusOK):
		limits = c.server.accounts.ReadLimits(a.body)
		c.server.limited.CompareAndSwap(false, limits != nil)
		c.change(func(s *credentialState) { s.missedPolls = 0 })
	case a.is(http.StatusNotFound):
		c.change(func(s *credentialState) {
			s.pollAt = time.Now().Add(backoff(s.missedPolls))
			s.missedPolls++
		})
		if c.server.accounts.SaysUnlimited(a.body) {
			c.server.unlimitedUntil.Store(time.Now().Add(unlimitedPause).Unix())
		}
	}
	return limits
}

func (c *credential) mayBePolled() bool {
	now := time.Now()
	mayHaveLimits := c.server.limited.Load() || now.Unix() >= c.server.unlimitedUntil.Load()
	return mayHaveLimits && !now.Before(c.state.Load().pollAt)
}

func pollIntent(c *credential, owner string) *event.Intent {
	return &event.Intent{Agent: event.DaemonAgent, Identity: c.id, Owner: owner, Own: true}
}
