//go:build unix

package e2e

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const docsDir = "../../../docs/"

var shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")

// pageSays gives what the commands of each page must print.
var pageSays = map[string][]string{
	"start.md":      {`"login":`, "/repos/{owner}/{repo}", "crawler is paused until", "crawler is no longer paused", "under its cap of $2.00"},
	"agents.md":     {"now governing api.anthropic.com", "chatgpt.com is now governed as openai"},
	"apis.md":       {"is now governed as generic", "api.example.com: 1 answers", "Nothing is wrong"},
	"budgets.md":    {"coder has used $0.00 of $5.00", "key,calls,usd"},
	"clients.md":    {"Nothing is wrong", `"login":`},
	"fleet.md":      {"(this one)", "ci-7"},
	"operating.md":  {"ci-* is limited to 10%", "Reloaded"},
	"reports.md":    {"/repos/{owner}/{repo}"},
	"requests.md":   {"x-ratelord-decision: approve"},
	"simulating.md": {"deploy", "release", "crawler"},
}

// Each page's blocks run in one shell, as they would for a reader who has the programs and variables that they name.
func TestTheManualsCommandsRunAsWritten(t *testing.T) {
	t.Parallel()
	pages, _ := filepath.Glob(docsDir + "*.md")
	for _, page := range pages {
		blocks, name := shellBlock.FindAllStringSubmatch(deployText(t, page), -1), filepath.Base(page)
		if len(blocks) == 0 && pageSays[name] == nil {
			continue
		}
		t.Run(name, func(t *testing.T) {
			if pageSays[name] == nil {
				t.Fatal("nothing is expected of this page")
			}
			if isolated(t, "bash", "gh", "curl", "redis-server") {
				wantOutput(t, runBlocks(t, blocks), 0, pageSays[name]...)
			}
		})
	}
}

func runBlocks(t *testing.T, blocks [][]string) testenv.Result {
	front := testenv.StartGitHub(t, standin.Options{Hosts: append([]string{"api.example.com"}, scriptedHosts...)})
	r := rig{testenv.New(t, testenv.Options{GitHub: front, Env: withToken}), t}
	for _, program := range []string{"crawl.sh", "bin/claude", "bin/codex", "bin/opencode", "bin/gemini", "bin/make"} {
		r.must(os.Chmod(r.Write(program, "#!/bin/sh\nexec gh api repos/acme/app\n"), 0o700))
	}
	script := "trap 'ratelord stop' EXIT\n"
	for _, block := range blocks {
		script += block[1]
	}
	shell := r.Command("bash", "-euo", "pipefail", "-c", script)
	shell.Dir = r.Path("")
	shell.Env = append(shell.Env, "REDIS_URL=redis://"+startRedis(t).addr(),
		"PATH="+strings.Join([]string{r.Path("bin"), filepath.Dir(testenv.Binary(t)), os.Getenv("PATH")}, ":"))
	return r.Exec(shell)
}

func TestTheManualsLinksLeadSomewhere(t *testing.T) {
	pages, _ := filepath.Glob(docsDir + "*.md")
	link, heading := regexp.MustCompile(`\]\(([^):#]*[./][^):#]*|)(?:#([^)]*))?\)`), regexp.MustCompile(`(?m)^#+ (.*)`)
	anchorOf := strings.NewReplacer(" ", "-", "'", "", ",", "")
	for _, page := range append(pages, docsDir+"../README.md", deployDir+"README.md", docsDir+"../client/README.md") {
		for _, found := range link.FindAllStringSubmatch(deployText(t, page), -1) {
			target := page
			if found[1] != "" {
				target = filepath.Join(filepath.Dir(page), found[1])
			}
			_, err := os.Stat(target)
			anchors := map[string]bool{"": true}
			if err == nil && found[2] != "" {
				for _, title := range heading.FindAllStringSubmatch(deployText(t, target), -1) {
					anchors[anchorOf.Replace(strings.ToLower(title[1]))] = true
				}
			}
			if err != nil || !anchors[found[2]] {
				t.Errorf("%s links to %s, which is none of %v: %v", page, found[0], slices.Sorted(maps.Keys(anchors)), err)
			}
		}
	}
}
