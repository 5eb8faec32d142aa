//go:build unix && renovate

// Renovate is too large to install for every run of CI. To try it:
//
//	npm install --prefix /tmp/renovate --ignore-scripts --omit=optional renovate@44
//	RENOVATE=/tmp/renovate/node_modules/.bin/renovate go test -tags renovate -run Renovate ./internal/test/e2e

package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/cgi"
	"os"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/test/testenv"
)

// renovateRoutes are the answers that Renovate needs to get as far as a pull request. Any other GET is an empty list.
var renovateRoutes = map[string]string{
	"GET /user":        `{"login":"bot","name":"Bot","id":1}`,
	"GET /user/emails": `[{"email":"bot@example.com"}]`,
	"POST /graphql": `{"data":{"repository":{"id":"R_1","nameWithOwner":"o/r","hasIssuesEnabled":true,"squashMergeAllowed":true,
		"defaultBranchRef":{"name":"main","target":{"oid":"1"}},"issues":{"pageInfo":{"hasNextPage":false},"nodes":[]}}}}`,
	"GET /repos/o/r/commits/renovate/example-1.x/status": `{"state":"pending","statuses":[]}`,
	"GET /npm/example":      `{"name":"example","dist-tags":{"latest":"1.1.0"},"versions":{"1.0.0":{},"1.1.0":{}}}`,
	"POST /repos/o/r/pulls": `{"number":1,"state":"open","title":"t","head":{"ref":"b","sha":"1","repo":{"full_name":"o/r"}},"base":{"ref":"main"}}`,
}

func TestRenovateOpensAPullRequest(t *testing.T) {
	renovate, node := testenv.Need(t, cmp.Or(os.Getenv("RENOVATE"), "renovate")), needRuntime(t, "node24")
	if !isolated(t, "git") {
		return
	}
	d := testenv.Start(t, testenv.Options{})
	d.Write("work/package.json", `{"dependencies": {"example": "1.0.0"}}`)
	d.Write("work/renovate.json", `{"npmrc": "registry=https://github.com/npm/"}`)
	wantOutput(t, d.Exec(d.Command("sh", "-ec", `cd ~/work; git init -qb main; git add .; git -c user.name=a -c user.email=a@example.com commit -qm first
		git clone -q --bare -c http.receivepack=true . ~/git/o/r.git`)), 0)

	git := &cgi.Handler{Path: testenv.Need(t, "git"), Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + d.Path("git"), "GIT_HTTP_EXPORT_ALL=1"}}
	titles := make(chan string, 10)
	d.GitHub.Handle(func(w http.ResponseWriter, r *http.Request) bool {
		route := r.Method + " " + r.URL.Path
		if route == "POST /repos/o/r/pulls" {
			var pull struct{ Title, Head string }
			_ = json.NewDecoder(r.Body).Decode(&pull) // an empty title fails the test
			titles <- fmt.Sprint(pull.Head, ": ", pull.Title)
		}
		switch {
		case r.URL.Path == "/rate_limit":
			return false
		case strings.Contains(r.URL.Path, ".git/"):
			clear(w.Header())
			git.ServeHTTP(w, r)
		case strings.Contains(r.URL.Path, "/contents/"), strings.HasSuffix(r.URL.Path, "/protection"):
			http.NotFound(w, r)
		default:
			_, _ = io.WriteString(w, cmp.Or(renovateRoutes[route], "[]"))
		}
		return true
	})

	// The site is only tunnelled, so its certificate is one that the user trusts.
	cmd := d.Command(testenv.Binary(t), "run", "--agent", "renovate", "--", node, renovate, "o/r")
	cmd.Env = append(cmd.Env, "RENOVATE_TOKEN="+testenv.Token, "LOG_LEVEL=debug", "RENOVATE_X_IGNORE_RE2=true",
		"NODE_EXTRA_CA_CERTS="+d.Path("upstream.pem"), "GIT_SSL_CAINFO="+d.Path("upstream.pem"))
	r := d.Exec(cmd)
	if r.Code != 0 || len(titles) != 1 {
		log, _, _ := strings.Cut(r.Stdout, "Repository timing splits")
		t.Fatalf("%d pull requests; exit code %d\n%s\n%s", len(titles), r.Code, log[max(0, len(log)-7000):], r.Stderr)
	}
	if title := <-titles; title != "o:renovate/example-1.x: Update dependency example to v1.1.0" {
		t.Errorf("the pull request is %q", title)
	}
	d.Event("intent_decided", "agent_id", "renovate", "method", "POST", "path", "/repos/o/r/pulls")
}
