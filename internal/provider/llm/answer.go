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

// A Bucket is an answer's word on one pool. The provider leaves Limits.Resource empty.
type Bucket struct {
	Pool
	event.Limits
}

// errorSize holds any error that a provider sends.
const errorSize = 8 << 10

// PeekSize asks for an error's body, which tells what kind it is.
func (p *Provider) PeekSize(c *provider.Call, status int) int {
	if c.Detail == nil || status < http.StatusBadRequest {
		return 0
	}
	return errorSize
}

// Read takes the owner, the limits and any refusal from an answer's headers. Its Meter gives the cost.
func (p *Provider) Read(described *provider.Call, a provider.Answer) provider.Reading {
	switch c := described.Detail.(type) {
	case *call:
		m := &meter{provider: p, call: c, status: a.Status, header: a.Header}
		if a.Status >= http.StatusBadRequest {
			m.usage.read(bytes.NewReader(a.Head), a.Header)
		}
		return p.read(m, a)
	case *pendingResponse:
		r := newReading(a)
		r.Meter = &meter{provider: p, call: c.call, collects: c, status: a.Status, header: a.Header}
		return r
	}
	r := newReading(a)
	r.Usage.Heavy = a.Status >= http.StatusInternalServerError // a side route's failure is no outage of the models
	return r
}

func newReading(a provider.Answer) provider.Reading {
	r := provider.Reading{Rejected: a.Status == http.StatusUnauthorized}
	r.Usage = event.Usage{Status: a.Status, Elapsed: a.Elapsed}
	r.Usage.Date, _ = http.ParseTime(a.Header.Get("Date")) // zero stands for none
	return r
}

// read is Read for a call that spends tokens. The meter has read the body if that is an error.
func (p *Provider) read(m *meter, a provider.Answer) provider.Reading {
	c, now := m.call, p.now()
	r := newReading(a)
	r.Usage.Cost, r.Meter = 1, m
	date := cmp.Or(r.Usage.Date, now)
	var buckets []Bucket
	var plan *Plan
	// Limits under an unknown model could be any model's.
	if p.api.Buckets != nil && c.Model != unknownModel {
		buckets = p.api.Buckets(a.Header, date)
	}
	if p.api.Plan != nil {
		plan = p.api.Plan(a.Header, date)
	}
	r.Owner = p.learnHolder(c, a, plan)

	expected := p.amounts(c, c.likely(p.estimator.estimate(c, now)).Tokens)
	p.pools.learn(c, buckets, moment{now.Add(-a.Elapsed), now}, a.Status, expected)
	if plan != nil {
		r.Limits = p.plans.learn(c, plan, now)
	}
	if a.Status >= http.StatusBadRequest {
		e := m.usage.err
		e.Status, e.Header = a.Status, a.Header
		p.judge(&r.Usage, c, &e, evidence{buckets, plan, date})
	}
	for _, b := range buckets {
		b.Burst = p.bursts.learn(c, &b, &r.Usage, now)
		r.Limits = append(r.Limits, b.Limits)
	}
	return r
}

// Number reads a header that holds a finite number, not below 0.
func Number(h http.Header, name string) (float64, bool) {
	n, err := strconv.ParseFloat(strings.TrimSpace(h.Get(name)), 64)
	if err != nil || !(n >= 0 && n < 1e15) {
		return 0, false
	}
	return n, true
}

// Epoch reads a header that holds a time in seconds since 1970. It returns zero if there is none.
func Epoch(h http.Header, name string) time.Time {
	const latest = 1e11 // later than any reset, and within what JSON can write
	if n, _ := Number(h, name); n > 0 && n < latest {
		return time.Unix(int64(n), 0)
	}
	return time.Time{}
}

// Learn does nothing: the Meter learns from the usage, which is exact.
func (p *Provider) Learn(*provider.Call, *provider.Reading, float64, bool) {}
