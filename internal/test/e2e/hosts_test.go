package e2e

import (
	"net/http"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// The cache's key covers nearly every header, so one that a client changed from call to call would end all hits.
func TestRealClientsAreServedFromTheCache(t *testing.T) {
	const script = "import github, os; github.Github(os.environ['GH_TOKEN']).get_repo('o/r')"
	for name, c := range map[string]struct {
		command []string
		need    func(*testing.T)
	}{
		"gh":       {[]string{"gh", "api", "repos/o/r"}, func(*testing.T) {}},
		"octokit":  {[]string{"node", "testdata/node/octokit.mjs", "repo"}, needOctokit},
		"pygithub": {[]string{debianPython, "-c", script}, func(t *testing.T) { needPythonModule(t, "github") }},
	} {
		t.Run(name, func(t *testing.T) {
			c.need(t)
			if !isolated(t, c.command[0]) {
				return
			}
			d := testenv.Start(t, testenv.Options{Env: withToken})
			d.GitHub.Put("/repos/o/r", standin.Page{Body: `{"full_name":"o/r"}`})
			for range 2 {
				wantOutput(t, d.Run(append([]string{"run", "--"}, c.command...)...), 0)
			}
			sent := d.GitHub.RequestsTo("/repos/o/r")
			if len(sent) != 2 || sent[1].Status != http.StatusNotModified {
				t.Errorf("the second read was not a revalidation: %+v", sent)
			}
		})
	}
}
