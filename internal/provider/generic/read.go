package generic

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Read gives all times by our own clock, so Usage.Date is that too.
func (p *Provider) Read(described *provider.Call, a provider.Answer) provider.Reading {
	c, now := described.Detail.(*call), p.now()
	date := providerTime(a.Header, now, a.Elapsed)
	found, senseless := readHeaders(a.Header, date)
	wait := retryAfter(a.Header, date)
	empty := slices.IndexFunc(found, func(s shown) bool { return s.remaining < 1 })
	refused := a.Status == http.StatusTooManyRequests || slices.Contains(c.api.Refusal.Status, a.Status) ||
		a.Status == http.StatusForbidden && empty >= 0 && wait > 0
	sightings := make([]sighting, len(found))
	for i, s := range found {
		if holdsSecret(s.name, c.secret) {
			s.name = ""
		}
		sightings[i] = sighting{shown: s, route: c.route, sent: now.Add(-a.Elapsed), at: now, refused: refused}
		if refused && s.remaining < 1 {
			sightings[i].wait = wait
		}
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	acc := p.account(c)
	r := provider.Reading{Usage: event.Usage{Status: a.Status, Elapsed: a.Elapsed, Date: now}}
	r.Limits = acc.see(c, sightings, a.Status < http.StatusMultipleChoices)
	if refused {
		if empty >= 0 {
			wait = cmp.Or(wait, max(0, found[empty].reset.in))
		}
		acc.refuse(c, &r, wait, retryAfter(a.Header, date) > 0)
	} else {
		acc.noteServed(c)
		p.charge(acc, c, &r)
	}
	p.notes.noteAnswer(acc, &r, senseless)
	return r
}

// holdsSecret guards against an API that names a limit after the key.
func holdsSecret(name, secret string) bool {
	const telltale = 8
	start := poolName(secret)
	return provider.Redact(name) != name || len(start) >= telltale && strings.Contains(name, start[:telltale])
}

// charge says what a call took, which is from the pools that its answer showed and not always those foreseen.
func (p *Provider) charge(acc *account, c *call, r *provider.Reading) {
	if len(r.Limits) == 0 {
		r.Usage.Spend(c.draws)
		return
	}
	draws := acc.draws(c, nil, r.Usage.Date)
	r.Usage.Spend(draws)
	if c.pool == "" {
		p.usual[c.hasKey] = nil
		for _, counter := range acc.usual {
			p.usual[c.hasKey] = append(p.usual[c.hasKey], counter.draw())
		}
	}
	if r.Usage.Spent[c.draws[0].Pool] > 0 {
		return
	}
	for i, l := range r.Limits {
		if !slices.ContainsFunc(c.draws, func(d event.Draw) bool { return d.Pool == l.Resource }) {
			r.Limits[i].Billed = true
			return
		}
	}
}

// refuse says what a refusal covers. named says that the wait is the provider's own word, and not just a reset.
func (a *account) refuse(c *call, r *provider.Reading, wait time.Duration, named bool) {
	u := &r.Usage
	u.Covers, u.RetryAfter = event.CoversPool, wait
	u.Resend, u.MayProbe = true, true
	for _, l := range r.Limits {
		if l.Remaining >= a.counterOf(l.Resource).draw().Units {
			continue
		}
		u.Refusal, u.CoveredPool = event.RefusedQuota, l.Resource
		switch {
		case named:
		case l.Period > 0:
			u.RetryAfter = l.Stall + seconds(l.Period.Seconds()/l.Limit)
		default:
			u.RetryAfter = l.Reset.Sub(u.Date)
		}
		return
	}
	u.Refusal, u.CoveredPool = event.RefusedPace, a.paceOf(c, u.Date, wait)
}
