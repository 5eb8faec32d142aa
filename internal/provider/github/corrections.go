package github

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/ratelord/ratelord/internal/util/header"
)

const (
	maxCorrections = 10_000 // of each kind
	// priceLifetime ends a price that is no longer measured, so that one too high to be admitted does not last.
	priceLifetime = time.Hour
)

// corrections amend predictions by what one host's answers showed. They are safe for concurrent use.
type corrections struct {
	resources *otter.Cache[routeKey, string]
	prices    *otter.Cache[uint64, price]
	scopes    *otter.Cache[string, string]
}

type routeKey struct {
	route   string
	variant uint64
	write   bool
}

func keyOf(c *Call) routeKey { return routeKey{c.Route, c.Variant, c.Write} }

// newCorrections returns corrections that know nothing yet.
func newCorrections() *corrections {
	return &corrections{
		resources: otter.Must(&otter.Options[routeKey, string]{MaximumSize: maxCorrections}),
		prices:    otter.Must(&otter.Options[uint64, price]{MaximumSize: maxCorrections}),
		scopes:    otter.Must(&otter.Options[string, string]{MaximumSize: maxCorrections}),
	}
}

// Correct gives c its learnt resource, scope and price. It returns the most that the call may turn out to have cost,
// for event.Usage.Ceiling: 0 where the cost is no estimate.
func (l *corrections) Correct(c *Call) (ceiling float64) {
	if resource, found := l.resources.GetIfPresent(keyOf(c)); found {
		c.Resource = resource
	}
	if c.ScopeID != "" {
		if scope, found := l.scopes.GetIfPresent(c.ScopeID); found {
			c.Scope = scope
		}
	}
	if c.Shape == 0 {
		return 0
	}
	learnt, _ := l.prices.GetIfPresent(c.Shape)
	p := learnt.or(c.Cost)
	c.Cost = p.points
	if p.confirmed {
		return p.points
	}
	return p.plausible()
}

// Learn takes in the answer to c, as Correct left it: the resource that the headers named, if any, and the fall
// in the pool's remaining, if measured. That fall is exact if no other call of ours was in flight.
func (l *corrections) Learn(c *Call, resource string, atMost float64, exact bool) {
	// A free route names a resource only when it is called with the wrong kind of credential.
	if resource != "" && resource != c.Resource && !c.Free {
		l.resources.Set(keyOf(c), resource)
	}
	if c.Shape == 0 || atMost < 1 {
		return
	}
	l.prices.Compute(c.Shape, func(learnt price, _ bool) (price, otter.ComputeOp) {
		p := learnt.or(c.Cost)
		p.measure(atMost, exact)
		return p, otter.WriteOp
	})
}

// LearnScope takes in the headers of the answer to c. GitHub's links and redirects name a repository or organisation
// by number, so without this every page but the first would fall outside its scope.
func (l *corrections) LearnScope(c *Call, answer http.Header) {
	if c.ScopeID != "" || !under(c.Route, "/repos") && !under(c.Route, "/orgs") {
		return
	}
	if link, found := strings.CutPrefix(header.First(answer, "Link"), "<"); found {
		link, _, _ = strings.Cut(link, ">")
		if id := linkedScope(link); id != "" {
			l.scopes.Set(id, c.Scope)
		}
	} else if id := linkedScope(header.First(answer, "Location")); id != "" && !strings.Contains(c.Route, "/issues/") {
		l.scopes.SetIfAbsent(id, c.Scope) // a former name; but an issue may have moved to another repository
	}
}

func linkedScope(link string) string {
	if link == "" {
		return ""
	}
	u, err := url.Parse(link)
	if err != nil {
		return ""
	}
	_, path := locate(nil, u.Host, u)
	return scopeID(path)
}

// A price is what one shape of query costs.
type price struct {
	points float64
	// confirmed says that two sources agree on points: two samples, or a sample and the formula.
	confirmed bool
	samples   [4]float64 // newest first
	count     int
	measured  time.Time
}

// or returns p, or the estimate if p is unknown or too old.
func (p price) or(estimate float64) price {
	if p.count == 0 || time.Since(p.measured) > priceLifetime {
		return price{points: estimate}
	}
	return p
}

// plausible bounds how far the price can be out: queries priced at 1 have been seen to cost about 100.
func (p price) plausible() float64 { return 2*p.points + 150 }

// measure takes in an upper bound on the price. Others' spending can only inflate a sample, so a low one is proof
// and a high one needs support.
func (p *price) measure(atMost float64, exact bool) {
	copy(p.samples[1:], p.samples[:])
	p.samples[0] = min(atMost, p.plausible())
	p.count = min(p.count+1, len(p.samples))
	p.measured = time.Now()

	recent := p.samples[:p.count]
	least, agreeing := slices.Min(recent), 0
	for _, sample := range recent {
		if sample <= least*1.1 {
			agreeing++
		}
	}
	switch {
	case atMost == p.points:
		p.confirmed = true
	case atMost < p.points:
		p.points, p.confirmed = atMost, agreeing > 1
	case !p.confirmed && (exact || agreeing > 1), least > p.points && agreeing > 2:
		// A sample that was cut down to the plausible confirms nothing: the price may be higher still.
		p.points, p.confirmed = least, agreeing > 1 && atMost <= p.plausible()
	}
}
