package github

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
)

var _ interface {
	provider.Provider
	provider.Validator
	provider.Rebaser
	provider.Accounts
} = (*Host)(nil)

func describe(t *testing.T, g *Host, method, target, authorization string, stream io.Reader) Call {
	t.Helper()
	u, err := url.ParseRequestURI(target)
	if err != nil {
		t.Fatal(err)
	}
	h := http.Header{"Authorization": {authorization}}
	c, err := g.Describe(provider.Request{Method: method, URL: u, Header: h, Credential: g.Credential(h), Stream: stream})
	if err != nil {
		t.Fatal(err)
	}
	found := *detail(&c)
	found.Call = c
	return found
}

func answer(status int, limit, resource, message string) provider.Answer {
	return provider.Answer{Status: status, Header: limitsHeader(limit, "0", "1767272400", resource), Head: []byte(`{"message":"` + message + `"}`)}
}

func TestTheAddressesLimitsAreNotATokens(t *testing.T) {
	const (
		token   = "token " + someToken
		address = "API rate limit exceeded for 2001:db8::1. (But here's the good news: Authenticated requests get a higher rate limit.)"
		user    = "API rate limit exceeded for user ID 1."
	)
	g := New(apiHost)
	for _, c := range []struct {
		name, authorization       string
		answer                    provider.Answer
		limited, refused, rejects bool
	}{
		{"a server that gives tokens no more", token, answer(200, "60", core, ""), true, false, false},
		{"a refusal that names an address", token, answer(403, "60", core, address), false, false, true},
		{"the same with no advice", token, answer(429, "60", core, "API rate limit exceeded for 10.0.0.1."), false, false, true},
		{"the same with no token", "", answer(403, "60", core, address), true, true, false},
		{"a 401", token, answer(401, "60", core, "Bad credentials"), false, false, true},
		{"a token's usual limit", token, answer(200, "5000", core, ""), true, false, false},
		{"then the address's", token, answer(404, "60", core, "Not Found"), false, false, false},
		{"and a bare refusal with it", token, provider.Answer{Status: 403, Header: answer(403, "60", core, "").Header}, false, false, false},
		{"a user who really has 60", token, answer(403, "60", core, user), true, true, false},
		{"another resource", token, answer(200, "10", search, ""), true, false, false},
	} {
		call := describe(t, g, "GET", "/repos/o/r", c.authorization, nil)
		r := g.Read(&call.Call, c.answer)
		if len(r.Limits) > 0 != c.limited || r.Usage.Refusal != 0 != c.refused || r.Rejected != c.rejects || !c.limited && r.Usage.Cost != 0 {
			t.Errorf("%s: got %+v", c.name, r)
		}
	}
}

func TestAResourceIsLearntOnlyForLikeCalls(t *testing.T) {
	g, other := New(apiHost), New("api.acme.ghe.com")
	call := describe(t, g, "GET", "/search/issues?q=a&search_type=novel", "", nil)
	r := g.Read(&call.Call, answer(200, "5", "novel_search", ""))
	g.Learn(&call.Call, &r, 0, false)
	for target, want := range map[string]string{
		"/search/issues?search_type=novel&q=b&page=2": "novel_search", "/search/issues?q=a": search,
		"/search/issues?q=a&search_type=lexical": search, "/search/issues?q=a&search_type=semantic": semanticSearch,
	} {
		if got := describe(t, g, "GET", target, "", nil).Resource; got != want {
			t.Errorf("%s draws on %s, want %s", target, got, want)
		}
	}
	if got := describe(t, other, "GET", "/search/issues?q=a&search_type=novel", "", nil).Resource; got != search {
		t.Errorf("another host has learnt %s", got)
	}
}

func TestGraphQLWithoutATokenIsLeftToGitHub(t *testing.T) {
	query := strings.NewReader(request("{ viewer { id } }", ""))
	if c := describe(t, New(apiHost), "POST", "/graphql", "", query); !c.Free || c.Cost != 0 {
		t.Errorf("got %+v", c)
	}
}

func TestALargeCommitIsPricedAsOneMutation(t *testing.T) {
	const commit = `mutation Push($c: Input!) { createCommitOnBranch(input: $c) { id } }`
	for name, body := range map[string]string{
		"a variable":   request(commit, `"variables":{"c":{"contents":"`+strings.Repeat("QUJD", 10<<20)+`"}}`),
		"broken lines": request(commit, `"variables":{"c":{"contents":"`+strings.Repeat(`QU\/D+UJD\n`, 1<<20)+`"}}`),
		"in the query": request(`mutation Push { createCommitOnBranch(input: {contents: "`+strings.Repeat("QUJD", 2<<20)+`"}) { id } }`, ""),
	} {
		c := describe(t, New(apiHost), "POST", "/graphql", "token "+someToken, strings.NewReader(body))
		if c.Cost != 1 || !c.Write || c.Family != "Push" {
			t.Errorf("%s: got %+v", name, c)
		}
	}
	prose := request(commit, `"variables":{"c":"`+strings.Repeat("a word ", largestAbridged/6)+`"}`)
	if c := describe(t, New(apiHost), "POST", "/graphql", "token "+someToken, strings.NewReader(prose)); !c.Write || c.Cost != cautiousPrice {
		t.Errorf("what cannot be abridged: got %+v", c)
	}
}

func TestOnlyTheAPIIsMeteredAndHurried(t *testing.T) {
	g := New("ghe.example.com")
	for request, api := range map[string]bool{
		"POST /api/v3/repos/o/r/issues": true, "GET /api/graphql": true,
		"POST /o/r.git/git-upload-pack": false, "POST /o/r.git/git-receive-pack": false, "GET /_services/pipelines/x/_apis/messages": false,
		"POST /api/uploads/repos/o/r/releases/1/assets": false,
	} {
		method, target, _ := strings.Cut(request, " ")
		c := describe(t, g, method, target, "token "+someToken, nil)
		in := &event.Intent{Owner: "user:ada", Resource: c.Resource, Route: c.Route, Method: method, Write: c.Write}
		if charges := Pools.Charges(nil, &policy.Secondary{}, in); len(charges) > 0 != api || c.Silence < 2*time.Minute != api {
			t.Errorf("%s: counts towards %v, and may be silent for %v", request, charges, c.Silence)
		}
	}
	if charges := Pools.Charges(nil, &policy.Secondary{}, &event.Intent{Owner: event.Unverified, Resource: core}); charges != nil {
		t.Errorf("strangers are metered together: %v", charges)
	}
}
