package github

import (
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/header"
)

// A Host is one governed host of GitHub's or of an Enterprise Server's. It is a provider.Provider, Validator,
// Rebaser and Accounts.
type Host struct {
	name        string
	corrections *corrections
	tokenLimits tokenLimits
}

// New returns the provider of a host, given as NAME or NAME:PORT.
func New(host string) *Host { return &Host{name: host, corrections: newCorrections()} }

// Name is github.
func (*Host) Name() string { return "github" }

// Credential reads the Authorization header.
func (*Host) Credential(h http.Header) provider.Credential {
	authorization := header.First(h, "Authorization")
	c := ParseAuthorization(authorization)
	c.Authorization, c.Rotates = authorization, c.Kind == installationKind
	return c
}

// ReadsBody is true for GraphQL, whose price lies in the query.
func (g *Host) ReadsBody(_ string, u *url.URL) bool { return isGraphQL(g.name, u) }

// Describe predicts a call from the request, and corrects that by what earlier answers showed.
func (g *Host) Describe(r provider.Request) (provider.Call, error) {
	if r.Stream != nil {
		r.Body = abridge(r.Stream)
	}
	c, err := Classify(g.name, r.Method, r.URL, r.Body)
	if err != nil {
		return c.Call, err
	}
	c.Write = c.Write || r.Stream != nil // what was cut may have hidden a mutation
	// GraphQL needs a token. Holding a query for a quota of none would only hide GitHub's word on that.
	if c.Anonymous = r.Credential.Kind == provider.Anonymous; c.Anonymous && c.GraphQL {
		c.Free = true
		c.Cost = 0
		c.Shape = 0
	}
	c.Ceiling = g.corrections.Correct(&c)
	c.Query = c.GraphQL && r.Method == http.MethodPost
	c.Untagged = c.Query || strings.HasSuffix(c.Resource, search)
	c.Draws = append(c.draws[:0], event.Draw{Pool: c.Resource, Units: c.Cost})
	c.Detail = &c
	return c.Call, nil
}

// Patience goes by the User-Agent.
func (*Host) Patience(h http.Header, c *provider.Call) provider.Patience {
	return provider.PatienceOf(header.First(h, "User-Agent"), c.Write)
}

// Refuse words a denial as GitHub would.
func (*Host) Refuse(in *event.Intent, v *event.Verdict, h http.Header, now time.Time) (int, http.Header, []byte) {
	return Refuse(in, v, header.First(h, "User-Agent"), now)
}

// PeekSize asks for the body of what may be a refusal, and of a newly minted token.
func (*Host) PeekSize(described *provider.Call, status int) int {
	switch c := detail(described); {
	case NeedsBody(*c, status):
		return PeekSize
	case c.Installation != "" && status/100 == 2:
		return mintPeekSize
	}
	return 0
}

// Read judges an answer.
func (g *Host) Read(described *provider.Call, a provider.Answer) provider.Reading {
	c := detail(described)
	r := provider.Reading{Usage: Judge(*c, a.Status, a.Header, a.Head[:min(len(a.Head), PeekSize)], a.Elapsed)}
	if ran(&r.Usage) {
		r.Usage.Ceiling = c.Ceiling
	}
	limits, limited := ParseLimits(a.Header, c.Resource)
	whose := unnamed
	if r.Usage.Refusal == event.RefusedQuota {
		_, message, _ := readRefusal(a.Head)
		whose = subjectOfRefusal(message)
	}
	r.Rejected = a.Status == http.StatusUnauthorized || !c.Anonymous && whose == anAddress
	switch {
	case r.Rejected, !c.Anonymous && limited && whose != anAccount && g.tokenLimits.areAnonymous(limits):
		// The answer speaks of the address's pool, and of nothing that is the owner's.
		r.Usage.Cost, r.Usage.Ceiling = 0, 0
		if r.Usage.Refusal == event.RefusedQuota {
			r.Usage.DropRefusal()
		}
	case limited:
		limits.Billed = limits.Resource != c.Resource
		r.Limits = []event.Limits{limits}
	}
	if c.Installation != "" && a.Status/100 == 2 {
		r.MintedFor = c.Installation
		r.Minted = mintedToken(a.Head, header.First(a.Header, "Content-Encoding"))
	}
	g.corrections.LearnScope(c, a.Header)
	return r
}

// Learn notes the route's resource and the query's price.
func (g *Host) Learn(c *provider.Call, r *provider.Reading, fall float64, exact bool) {
	if len(r.Limits) == 0 {
		return
	}
	if !ran(&r.Usage) {
		fall = 0 // what a failure costs says nothing of the query's price
	}
	g.corrections.Learn(detail(c), r.Limits[0].Resource, fall, exact)
}

func ran(u *event.Usage) bool { return u.Refusal == 0 && u.Status == http.StatusOK }

// ETagFor guesses an ETag.
func (*Host) ETagFor(request http.Header, body []byte) string { return ETagFor(request, body) }

// MayHidePage reports whether a 304 could leave a stale Link.
func (*Host) MayHidePage(u *url.URL, answer http.Header, body []byte) bool {
	return MayHidePage(u, answer, body)
}
