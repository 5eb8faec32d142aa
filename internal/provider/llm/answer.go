package llm

import (
	"bytes"
	"cmp"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Bucket is an answer's word on one pool. Limits.Resource is left empty.
type Bucket struct {
	Pool
	event.Limits
}

// A Fault is a class of error. It goes into the ledger, which the provider's own words must not.
type Fault string

// The faults.
const (
	RateLimited Fault = "rate_limit" // waiting helps
	Overloaded  Fault = "overloaded" // the provider's trouble, not the account's
	Billing     Fault = "billing"    // no credit, or a spending limit
	TooLarge    Fault = "too_large"  // more than a full bucket holds
	Other       Fault = "error"
)

const (
	// errorSize holds any error that a provider sends.
	errorSize = 8 << 10
	// shortestPause follows a rate limit that names no time. The buckets, not the pause, set the pace after it.
	shortestPause = time.Second
	longestPause  = 24 * time.Hour
)

// PeekSize asks for an error's body, which tells what kind it is.
func (p *Provider) PeekSize(c *provider.Call, status int) int {
	if c.Detail == nil || status < http.StatusBadRequest {
		return 0
	}
	return errorSize
}

// Read takes the owner, the limits and any refusal from an answer's headers. Its Meter gives the cost.
func (p *Provider) Read(described *provider.Call, a provider.Answer) provider.Reading {
	r := provider.Reading{Usage: event.Usage{Status: a.Status, Elapsed: a.Elapsed}, Rejected: a.Status == http.StatusUnauthorized}
	r.Usage.Date, _ = http.ParseTime(a.Header.Get("Date")) // zero stands for none
	c, ok := described.Detail.(*call)
	if !ok {
		return r
	}
	r.Usage.Cost, r.Meter = 1, &meter{provider: p, call: c, status: a.Status, header: a.Header}
	if organisation := cleanName(a.Header.Get(p.api.OrganisationHeader)); organisation != "" {
		r.Owner = p.api.Name + ":" + organisation + p.ownerSuffix
	}
	buckets := p.api.Buckets(a.Header, cmp.Or(r.Usage.Date, p.now()))
	r.Limits = p.name(c, buckets)
	if a.Status >= http.StatusBadRequest {
		var body usage
		body.read(bytes.NewReader(a.Head), a.Header)
		p.judge(&r.Usage, a.Status, a.Header, body.err)
	}
	for _, b := range buckets {
		if r.Usage.Refusal == event.RefusedPace && b.Remaining < 1 {
			r.Usage.Refusal = event.RefusedQuota
		}
	}
	return r
}

// name gives buckets their resources. Limits under an unknown model could be any model's, and are dropped.
func (p *Provider) name(c *call, buckets []Bucket) []event.Limits {
	if len(buckets) == 0 || c.Model == unknownModel {
		return nil
	}
	limited := make([]Pool, len(buckets))
	limits := make([]event.Limits, len(buckets))
	for i, b := range buckets {
		limited[i], limits[i] = Pool{b.Unit, cleanName(b.Scope)}, b.Limits
	}
	prefix := p.pools.learn(c, limited)
	for i := range limits {
		limits[i].Resource = prefix + limited[i].String()
	}
	return limits
}

// judge notes an error. One that came inside a stream has neither status nor headers.
func (p *Provider) judge(u *event.Usage, status int, h http.Header, e Error) {
	fault := p.api.Fault(status, h, e)
	u.Error = string(fault)
	switch fault {
	case RateLimited:
		// It speaks of this model, all of whose calls draw on its pool of requests.
		u.Refusal, u.Covers = event.RefusedPace, event.CoversPool
		u.RetryAfter = min(max(retryAfter(h, u.Date), shortestPause), longestPause)
	case Billing:
		u.Refusal, u.Covers = event.RefusedBilling, event.CoversRequest
	case Overloaded:
		u.Heavy = true // one model's load is no outage of the others
	}
}

func retryAfter(h http.Header, date time.Time) time.Duration {
	if ms, ok := Number(h, "Retry-After-Ms"); ok {
		return time.Duration(min(ms, float64(longestPause.Milliseconds())) * float64(time.Millisecond))
	}
	if s, ok := Number(h, "Retry-After"); ok {
		return time.Duration(min(s, longestPause.Seconds()) * float64(time.Second))
	}
	if at, err := http.ParseTime(h.Get("Retry-After")); err == nil && !date.IsZero() {
		return at.Sub(date)
	}
	return 0
}

// Number reads a header that holds a finite number, not below 0.
func Number(h http.Header, name string) (float64, bool) {
	n, err := strconv.ParseFloat(strings.TrimSpace(h.Get(name)), 64)
	if err != nil || !(n >= 0 && n < 1e15) {
		return 0, false
	}
	return n, true
}

// Learn does nothing: the Meter learns from the usage, which is exact.
func (p *Provider) Learn(*provider.Call, *provider.Reading, float64, bool) {}
