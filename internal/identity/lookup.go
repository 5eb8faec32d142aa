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

const (
	lookupWorkload = "identify"
	maxLogin       = 100
)

// A lookupResult is what a lookup of a credential showed.
type lookupResult struct {
	server *server
	owner  string
	learnt bool
	// rejected says that the provider turned the credential down, and accepted that it answered as to a good one.
	rejected, accepted bool
	// failure is why the lookup failed.
	failure error
	// again asks for another lookup, no sooner than wait from now.
	again bool
	wait  time.Duration

	date   time.Time
	limits []event.Limits
}

func (d *Directory) lookupIsDue(c *credential) bool {
	s := c.state.Load()
	isDue := !s.lookupAt.IsZero() && !time.Now().Before(s.lookupAt)
	return isDue && c.server.governed && (s.rejected || d.policyOwner(c) == "")
}

// lookUp asks the provider whose a credential is, or whether it is still good.
func (d *Directory) lookUp(c *credential) {
	if !d.lookupIsDue(c) { // the lookup before has only just ended
		return
	}
	before := c.state.Load()
	if !before.learnt && !before.rejected && d.recall(c) {
		return
	}
	if !d.ownCalls {
		// Nothing can confirm a 401, so it counts only where there is no real pool to leave.
		known := before.learnt || d.policyOwner(c) != ""
		c.change(func(s *credentialState) {
			s.rejected = s.rejected && !known
			s.lookupAt = time.Time{}
		})
		return
	}
	d.withSlot(func() {
		f := d.query(d.ctx, c, c.authorization, false)
		if f.failure != nil {
			d.log.Debug("owner not learnt", "identity", c.id, "error", f.failure)
		}
		// The pool has its figures before any request can be sent to it.
		d.report(c, f, f.limits != nil && !before.rejected)
		c.change(f.apply)
	})
}

// query polls the limits and, where that is needed and affordable, asks who the user is.
// With always set it polls even a server that is thought to have no limits.
func (d *Directory) query(ctx context.Context, c *credential, authorization string, always bool) (f lookupResult) {
	f = lookupResult{server: c.server, owner: c.ownOwner()}
	if s := c.state.Load(); s.learnt {
		f.owner, f.learnt = s.owner, true
	}
	// Each call stays open until the last has shown whom to charge.
	var settlements []func(owner string)
	defer func() {
		owner := cmp.Or(d.policyOwner(c), f.owner)
		if f.rejected {
			owner = Unverified
		}
		for _, settle := range settlements {
			settle(owner)
		}
	}()
	ask := func(r *http.Request) answer {
		call := newCall(c, lookupWorkload, r)
		settle, err := d.governor.Lookup(call.intent)
		if err != nil {
			return answer{err: err}
		}
		a := d.send(ctx, call, authorization)
		if call.described.Free {
			a.limits = nil
		}
		settlements = append(settlements, func(owner string) { settle(owner, a.usage, a.limits) })
		return a
	}

	var polled answer
	if always || c.mayBePolled() {
		polled = ask(c.server.accounts.LimitsRequest())
		if !polled.is(http.StatusOK) && !polled.is(http.StatusNotFound) {
			f.fail(polled)
			return f
		}
		f.accepted = true
		f.date = polled.usage.Date
		f.limits = c.readPoll(polled)
	}
	request, readOwner := c.ownerQuestion(f.limits)
	if f.learnt || request == nil {
		return f
	}
	if d.policyOwner(c) != "" {
		f.again = true // should a reload take that owner away
		return f
	}
	if pool := c.server.mainPool(f.limits); pool != nil && pool.Remaining < 1 {
		f.again = true
		f.wait = polled.until(pool.Reset) + time.Second
		if f.wait <= 0 { // still empty after its reset
			f.wait = time.Minute
		}
		f.owner = cmp.Or(d.guessOwner(c.server, *pool), f.owner)
		return f
	}
	f.readOwner(c.server, ask(request), readOwner)
	return f
}

// ownerQuestion returns the call that shows whose a credential is, or nil, and how to read the owner from its answer.
func (c *credential) ownerQuestion(limits []event.Limits) (*http.Request, func(body []byte) string) {
	accounts := c.server.accounts
	if accounts.HasUser(c.kind) {
		return accounts.OwnerRequest(), func(body []byte) string {
			if login := accounts.ReadOwner(body); text.IsWord(login, maxLogin) {
				return "user:" + strings.ToLower(login)
			}
			return ""
		}
	}
	if jobs, has := accounts.(provider.Jobs); has {
		return jobs.JobRequest(limits), jobs.ReadJobOwner
	}
	return nil, nil
}

func (f *lookupResult) fail(a answer) {
	f.failure = a.failure()
	f.rejected = a.rejected
	if f.rejected {
		f.accepted, f.limits = false, nil
	} else {
		f.again, f.wait = true, a.pause()
	}
}

func (f *lookupResult) readOwner(s *server, a answer, read func(body []byte) string) {
	// The poll came before this call, and must not hand back the unit that it cost.
	if pool := s.mainPool(f.limits); pool != nil && len(a.limits) > 0 && a.limits[0].Resource == pool.Resource {
		*pool, f.date = a.limits[0], a.usage.Date
	} else if pool != nil {
		pool.Remaining = max(0, pool.Remaining-a.usage.Cost)
	}
	owner := read(a.body)
	switch {
	case a.transient() || a.rejected:
		f.fail(a)
	case a.is(http.StatusOK) && owner != "":
		f.owner, f.learnt = s.qualify(owner), true
		f.accepted = true
	}
}

// guessOwner returns the one user whose last poll showed the same empty pool, or "". Two users' windows can open in
// the same second, so a pool that had anything left is no match: a wrong guess would shut its owner out.
func (d *Directory) guessOwner(s *server, empty event.Limits) (owner string) {
	for c := range d.credentials() {
		known := c.state.Load()
		if c.server != s || !known.learnt || known.mainPool != empty || !strings.HasPrefix(known.owner, "user:") {
			continue
		}
		if owner != "" && owner != known.owner {
			return ""
		}
		owner = known.owner
	}
	return owner
}

func (f lookupResult) apply(s *credentialState) {
	if s.rejected && !f.rejected {
		s.clearedAt = time.Now()
	}
	s.rejected = f.rejected
	s.lookupAt = time.Time{}
	if !s.learnt {
		s.owner, s.learnt = f.owner, f.learnt
	}
	wait := max(f.wait, time.Second)
	if f.failure != nil {
		wait = max(wait, backoff(s.failures))
		s.failures++
	}
	if f.again && !s.learnt {
		s.lookupAt = time.Now().Add(wait)
	}
	if pool := f.server.mainPool(f.limits); pool != nil {
		s.mainPool = *pool
	}
}

// report tells the governor what was found.
func (d *Directory) report(c *credential, f lookupResult, baseline bool) {
	owner := cmp.Or(d.policyOwner(c), f.owner)
	if f.limits != nil {
		d.governor.Polled(pollIntent(c, owner), f.date, f.limits)
	}
	if f.learnt && !c.state.Load().learnt {
		d.note(event.OwnerLearned, &event.Intent{Identity: c.alias, Owner: f.owner}, nil)
	}
	if baseline {
		d.note(event.ProviderStateInitialized, pollIntent(c, owner), nil)
	}
}

func (s *server) mainPool(limits []event.Limits) *event.Limits {
	for i := range limits {
		if limits[i].Resource == s.accounts.MainResource() {
			return &limits[i]
		}
	}
	return nil
}
