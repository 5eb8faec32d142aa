package github

import (
	"net/url"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	apiHost   = "api.github.com"
	someToken = "ghp_abcdefghijklmnopqrstuvwxyzABCDEFGHIJ"
)

// classify takes "METHOD /path" or "METHOD host/path".
func classify(t rapid.TB, request string) Call {
	t.Helper()
	method, target, _ := strings.Cut(request, " ")
	host, path, _ := strings.Cut(target, "/")
	if host == "" {
		host = apiHost
	}
	u, err := url.ParseRequestURI("/" + path)
	if err != nil {
		t.Fatal(err)
	}
	c, err := Classify(host, method, u, nil)
	if err != nil {
		t.Fatal(err)
	}
	if isGraphQL(host, u) != c.GraphQL {
		t.Errorf("%s: isGraphQL and Classify disagree", request)
	}
	return c
}

func TestResources(t *testing.T) {
	requests := map[string][]string{
		"core": {
			"GET /", "GET /repos/o/r", "GET /repos/search/code", "GET /repos/o/import", "GET /apps/dependabot",
			"GET /repos/o/r/contents/audit-log", "GET /installation/repositories", "GET /repos/o/installation",
			"GET /repos/o/r/code-scanning/sarifs/47177e22", "POST /orgs/o/actions/runners/registration-token",
			"GET ghe.example.com/api/v3/user", "GET API.acme.ghe.com:443/user", "GET /graphql/x",
		},
		"search":                      {"GET /search/issues?q=x", "GET /search/commits", "GET /search/issues?q=search_type=semantic", "GET ghe.example.com/api/v3/search/users"},
		"semantic_search":             {"GET /search/issues?search_type=semantic&q=x", "GET /search/issues?q=x&search_type=hybrid"},
		"code_search":                 {"GET /search/code", "GET //Search/./x/../%63ode/", "GET /search%2Fcode"},
		"graphql":                     {"POST /graphql", "POST //GraphQL/", "POST ghe.example.com/api/graphql", "POST api.acme.ghe.com/graphql"},
		"integration_manifest":        {"POST /app-manifests/abc/conversions"},
		"source_import":               {"PUT /repos/o/r/import", "GET /repositories/7/import/authors"},
		"code_scanning_upload":        {"POST /repos/o/r/code-scanning/sarifs"},
		"code_scanning_autofix":       {"POST /repos/o/r/code-scanning/alerts/3/autofix"},
		"actions_runner_registration": {"POST /actions/runner-registration"},
		"scim":                        {"GET /scim/v2/organizations/o/Users"},
		"dependency_snapshots":        {"POST /repos/o/r/dependency-graph/snapshots"},
		"dependency_sbom":             {"GET /repos/o/r/dependency-graph/sbom"},
		"audit_log":                   {"GET /orgs/o/audit-log", "GET /enterprises/e/audit-log"},
		"audit_log_streaming":         {"GET /enterprises/e/audit-log/streams"},
		"app":                         {"GET /app", "GET /app/installations", "GET /repos/o/r/installation", "GET /users/u/installation"},
		"uploads": {
			"POST uploads.github.com/repos/o/r/releases/1/assets", "POST uploads.acme.ghe.com/repos/o/r/releases/1/assets",
			"POST ghe.example.com/api/uploads/repos/o/r/releases/1/assets",
		},
		"web": {"GET github.com/o/r.git/info/refs", "GET ghe.example.com/search/code", "POST ghe.example.com/graphql"},
	}
	for _, resource := range Pools.Names() {
		if len(requests[resource]) == 0 {
			t.Errorf("no request is shown to draw on %s", resource)
		}
		for _, request := range requests[resource] {
			if got := classify(t, request).Resource; got != resource {
				t.Errorf("%s draws on %s, want %s", request, got, resource)
			}
		}
	}
}

func TestRoutes(t *testing.T) {
	const repo = "/repos/{owner}/{repo}"
	for path, want := range map[string][3]string{
		"/":                {"/", "meta", ""},
		"/repos/Acme/Site": {repo, "repos", "repo:acme/site"},
		"/repos/repos/contents/issues/12/comments":    {repo + "/issues/{id}/comments", "issues", "repo:repos/contents"},
		"/repos/o/r.git/contents/docs/a.md":           {repo + "/contents/{path}", "contents", "repo:o/r"},
		"/repos/o/r/git/refs/heads/feature/x":         {repo + "/git/refs/{ref}", "git", "repo:o/r"},
		"/repos/o/r/commits/deadbeef/check-runs":      {repo + "/commits/{ref}/check-runs", "commits", "repo:o/r"},
		"/repos/o/r/branches/feature/log/in":          {repo + "/branches/{ref}", "branches", "repo:o/r"},
		"/repos/o/r/commits/fix/a/b/status":           {repo + "/commits/{ref}/status", "commits", "repo:o/r"},
		"/repos/o/r/labels/area/notifications":        {repo + "/labels/{name}", "labels", "repo:o/r"},
		"/repos/o/r/labels/bug":                       {repo + "/labels/{name}", "labels", "repo:o/r"},
		"/repos/o/r/actions/workflows/ci.yml/runs":    {repo + "/actions/workflows/{name}/runs", "actions", "repo:o/r"},
		"/repos/o/r/brand-new/v1.2":                   {repo + "/brand-new/{name}", "brand-new", "repo:o/r"},
		"/repos/o/r/labels/..%2F..%2F..%2Fother%2F":   {repo + "/labels/{name}", "labels", "repo:o/r"},
		"/repositories/42/pulls":                      {repo + "/pulls", "pulls", ""},
		"/organizations/9/repos":                      {"/orgs/{org}/repos", "repos", ""},
		"/user/7/followers":                           {"/users/{name}/followers", "followers", ""},
		"/repos/o%2Fr/issues":                         {repo + "/issues", "issues", "repo:o/r"},
		"/repos/o/r/branches/fix%2Fstatus/protection": {repo + "/branches/{ref}/protection", "branches", "repo:o/r"},
		"/repos/o/r/environments/eu%2Fprod/secrets":   {repo + "/environments/{name}/secrets", "environments", "repo:o/r"},
		"/repos/o/r/issues/1/labels/area%2Fcomments":  {repo + "/issues/{id}/labels/{name}", "issues", "repo:o/r"},
		"/user/packages/container/a%2Fb/versions":     {"/user/packages/{name}/{package}/versions", "user", ""},
		"/agents/repos/Acme/Site/tasks/abc":           {"/agents" + repo + "/tasks/{name}", "agents", "repo:acme/site"},
		"/orgs/o/migrations/1/repos/r/lock":           {"/orgs/{org}/migrations/{id}/repos/{name}/lock", "migrations", "org:o"},
		"/orgs/ACME/teams/core/repos/x/y":             {"/orgs/{org}/teams/{name}" + repo, "teams", "org:acme"},
		"/orgs/acme/packages/npm/left-pad/versions":   {"/orgs/{org}/packages/{name}/{package}/versions", "packages", "org:acme"},
		"/user/starred/o/r":                           {"/user/starred/{owner}/{repo}", "user", "repo:o/r"},
		"/gists/abcdef/comments":                      {"/gists/{id}/comments", "gists", ""},
		"/search/users":                               {"/search/users", "search", ""},
		"/repos/" + someToken + "/r/" + someToken:     {repo + "/{name}", "repos", "repo:[redacted]/r"},
		strings.Repeat("/a", 30):                      {strings.Repeat("/a", 10) + "/{path}", "a", ""},
	} {
		c := classify(t, "GET "+path)
		if got := [3]string{c.Route, c.Family, c.Scope}; got != want {
			t.Errorf("%s: got %q, want %q", path, got, want)
		}
	}
}

func TestTraits(t *testing.T) {
	for request, want := range map[string]string{
		"GET /repos/o/r/issues":                         "",
		"HEAD /repos/o/r":                               "",
		"GET /graphql":                                  "",
		"PATCH /repos/o/r/issues/1":                     "write",
		"POST /repos/o/r/statuses/abc":                  "write",
		"POST /repos/o/r/issues/1/comments":             "write creates",
		"POST /repositories/1/pulls":                    "write creates",
		"GET /repos/o/r/issues/1/sub_issues":            "",
		"DELETE /repos/o/r/issues/1/relates_to/2":       "write creates",
		"POST /repos/o/r/commits/fix/typo/comments":     "write creates",
		"DELETE /repos/o/r/issues/1/labels/area/star":   "write",
		"PUT /repos/o/r/pulls/1/merge":                  "write creates",
		"POST ghe.example.com/o/r.git/git-upload-pack":  "personal",
		"POST ghe.example.com/o/r.git/git-receive-pack": "write personal",
		"GET ghe.example.com/_services/pipelines/x/_apis/distributedtask/pools/1/messages": "personal free",
		"GET /user/7/repos":                        "",
		"GET /user/repos":                          "personal",
		"GET /users/ada":                           "",
		"GET /repos/o/r/notifications":             "personal",
		"GET /search/issues?q=author%3A%40Me":      "personal",
		"GET /search/issues?q=ada%40example.com":   "",
		"GET /rate_limit":                          "personal free",
		"POST /rate_limit":                         "write personal",
		"GET /app/installations/12/access_tokens":  "personal free",
		"POST /app/installations/12/access_tokens": "write personal free 12",
	} {
		c := classify(t, request)
		if got := traits(c); got != want || c.Free != (c.Cost == 0) {
			t.Errorf("%s: got %q at cost %v, want %q", request, got, c.Cost, want)
		}
	}
}

func traits(c Call) string {
	var words []string
	for i, holds := range []bool{c.Write, c.Creates, c.Personal, c.Free, c.Installation != ""} {
		if holds {
			words = append(words, []string{"write", "creates", "personal", "free", c.Installation}[i])
		}
	}
	return strings.Join(words, " ")
}

func TestSpellingChangesNothing(t *testing.T) {
	paths := []string{"/repos/acme/site/issues/1/comments", "/orgs/acme/audit-log", "/search/code", "/graphql", "/user"}
	rapid.Check(t, func(t *rapid.T) {
		path, odd := rapid.SampledFrom(paths).Draw(t, "path"), ""
		for _, segment := range strings.Split(path, "/")[1:] {
			odd += rapid.SampledFrom([]string{"/", "//", "/./", "/x/../", "/%2e/", "/x/%2E%2e/"}).Draw(t, "separator")
			escaped := "%" + string("0123456789abcdef"[segment[0]>>4]) + string("0123456789abcdef"[segment[0]&15]) + segment[1:]
			odd += rapid.SampledFrom([]string{segment, strings.ToUpper(segment), escaped}).Draw(t, "segment")
		}
		odd += rapid.SampledFrom([]string{"", "/", "/."}).Draw(t, "end")
		if got, want := classify(t, "POST "+odd), classify(t, "POST "+path); !reflect.DeepEqual(got, want) {
			t.Fatalf("%s: got %+v, want %+v", odd, got, want)
		}
	})
}

func TestAPIPath(t *testing.T) {
	for _, c := range [][3]string{
		{apiHost, "/user", "/user"}, {"api.acme.ghe.com", "/graphql", "/graphql"},
		{"ghe.example.com", "/user", "/api/v3/user"}, {"ghe.example.com", "/graphql", "/api/graphql"},
	} {
		if got := APIPath(c[0], c[1]); got != c[2] {
			t.Errorf("%s%s: got %s, want %s", c[0], c[1], got, c[2])
		}
	}
}

func FuzzPath(f *testing.F) {
	for _, seed := range []string{"/repos/o/r/issues/1", "//../..", "/api/v3", "/repos/%1b/%ff%2F", "/app/installations/1/access_tokens"} {
		f.Add(apiHost, seed)
		f.Add("ghe.example.com", seed)
	}
	f.Fuzz(func(t *testing.T, host, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil {
			return
		}
		c, err := Classify(host, "POST", u, nil)
		names := c.Route + c.Family + c.Scope
		if err != nil || !slices.Contains(Pools.Names(), c.Resource) || c.Family == "" || len(names) > 1500 || text.Printable(names) != names {
			t.Fatalf("got %+v, %v", c, err)
		}
	})
}

func BenchmarkClassifyREST(b *testing.B) {
	u := &url.URL{Path: "/repos/acme/site/issues/1234/comments", RawQuery: "per_page=100"}
	b.ReportAllocs()
	for b.Loop() {
		_, _ = Classify(apiHost, "GET", u, nil)
	}
}

func TestRebase(t *testing.T) {
	for path, want := range map[string]string{
		"/api/v3/repos/o/r": "/repos/o/r", "/api/v3": "/", "/api/graphql": "/graphql", "/api/v3/graphql": "/graphql",
		"/api/v30": "/api/v30", "/repos/api/v3": "/repos/api/v3",
	} {
		if got, kept := New(apiHost).Rebase(path), New("ghe.example.com").Rebase(path); got != want || kept != path {
			t.Errorf("%s: got %s, and %s on an Enterprise Server", path, got, kept)
		}
	}
}

func TestPageSizeOfLaterPages(t *testing.T) {
	for request, want := range map[string]int{
		"GET /repos/o/r/issues": 0, "GET /repos/o/r/issues?per_page=5&page=1": 0, "GET /notifications?page=2": 0,
		"GET /repos/o/r/issues?page=2": 30, "GET /repos/o/r/issues?per_page=100&after=Y3": 100, "POST /repos/o/r/issues?page=2": 0,
	} {
		if got := classify(t, request).PageSize; got != want {
			t.Errorf("%s: got %d, want %d", request, got, want)
		}
	}
}
