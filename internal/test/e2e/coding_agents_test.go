//go:build unix

package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// halfADollarATurn makes the recipes' cap of $2 last four turns.
const halfADollarATurn = "extends: default\nprices: [{model: '*', input: 0, output: 500}]\n"

const holdEveryCall = `policies:
  - {id: slow, scope: global, rules: [{name: wait, condition: "true", action: shape, params: {wait_seconds: 3}}]}
`

// An agentRig runs real coding agents, with made-up keys and a home of their own, against a scriptedModel.
type agentRig struct {
	rig
	model *scriptedModel
	path  string
}

// isolatedAgents is isolated for a test that needs the agents.
func isolatedAgents(t *testing.T) bool {
	if _, err := os.Stat("testdata/agents/node_modules/.bin/claude"); err != nil {
		testenv.Missing(t, "the coding agents (npm ci --prefix internal/test/e2e/testdata/agents)")
	}
	return isolated(t, "gh", "git", "node")
}

func startAgents(t *testing.T, model *scriptedModel, policies string) agentRig {
	model.command = "gh api repos/acme/app/issues/1"
	front := testenv.StartGitHub(t, standin.Options{Hosts: scriptedHosts})
	front.Handle(func(w http.ResponseWriter, r *http.Request) bool {
		if !slices.Contains(scriptedHosts, r.Host) {
			return false
		}
		clear(w.Header())
		model.ServeHTTP(w, r)
		return true
	})
	r := rig{testenv.Start(t, testenv.Options{GitHub: front, Policies: policies}), t}
	agents, err := filepath.Abs("testdata/agents/node_modules/.bin")
	r.must(err)
	r.must(os.Mkdir(r.Path("bin"), 0o700))
	r.must(os.Symlink(testenv.Binary(t), r.Path("bin/ratelord")))
	wantOutput(t, r.Exec(r.Command("git", "init", "-q", r.Path("work"))), 0)
	return agentRig{r, model, strings.Join([]string{agents, r.Path("bin"), os.Getenv("PATH")}, ":")}
}

// recipe is the line of docs/agents.md that runs an agent.
func (r agentRig) recipe(agent string) string {
	page, err := os.ReadFile("../../../docs/agents.md")
	r.must(err)
	line := regexp.MustCompile(`(?m)^ratelord run --agent ` + agent + ` .*$`).Find(page)
	r.equal("the manual has a recipe", line != nil, true)
	return string(line)
}

func (r agentRig) shell(line string) testenv.Result {
	cmd := r.Command("sh", "-c", line)
	cmd.Dir = r.Path("work")
	cmd.Env = slices.Concat(cmd.Env, withToken, []string{
		"PATH=" + r.path, "SSL_CERT_FILE=" + r.Path("upstream.pem"), "NODE_EXTRA_CA_CERTS=" + r.Path("upstream.pem"),
		"ANTHROPIC_API_KEY=sk-ant-api03-made-up-0123456789", "CODEX_API_KEY=" + modelKey, "GEMINI_API_KEY=AIzaMadeUp0123456789",
		"CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC=1", "GEMINI_CLI_TRUST_WORKSPACE=true",
	})
	return r.Exec(cmd)
}

func TestRealCodingAgents(t *testing.T) {
	t.Parallel()
	for _, agent := range []string{"claude", "codex", "opencode", "gemini"} {
		t.Run(agent+" finishes a task after a hold", func(t *testing.T) {
			if !isolatedAgents(t) {
				return
			}
			r := startAgents(t, &scriptedModel{steps: 1}, halfADollarATurn+holdEveryCall)
			wantOutput(t, r.shell(r.recipe(agent)), 0, lastWords, "now governing api.anthropic.com",
				"holding ", " /v1", "under its cap of $2.00, the run cost $1.")
			r.Event("usage_observed", "agent_id", agent, "path", "/repos/acme/app/issues/10", "cost", 1)
			r.mentions(r.MustRun("report", "--usd", "--csv"), "\n"+agent+",")
		})
		t.Run(agent+" stops at its cap", func(t *testing.T) {
			if !isolatedAgents(t) {
				return
			}
			r := startAgents(t, &scriptedModel{steps: 20}, halfADollarATurn)
			result := r.shell(r.recipe(agent))
			r.mentions(result.Stdout+result.Stderr, "ratelord refused", "the run was stopped at its cap of $2.00, and cost $2.00")
			turns, _ := r.model.counts()
			r.equal("turns", turns, 4)
			if refusals := len(r.Events("intent_decided", "decision", "deny")); refusals > 2 {
				t.Errorf("it tried %d times more: %v", refusals, result)
			}
		})
	}
}

// Claude Code's prompt is most of a minute's limit, but only the first turn pays for it. With -v this gives the times.
func TestClaudeCodeIsNotHeldWhereDirectItMeetsNoRefusal(t *testing.T) {
	if !isolatedAgents(t) {
		return
	}
	const task = `claude -p "Fix the failing test" --allowedTools Bash`
	run := func(flags string) (agentRig, time.Duration) {
		r := startAgents(t, &scriptedModel{steps: 8, inputLimit: 30_000, thinking: time.Second}, "")
		began := time.Now()
		wantOutput(t, r.shell("ratelord run "+flags+" -- "+task), 0, lastWords)
		_, refused := r.model.counts()
		r.equal("refusals by the provider", refused, 0)
		return r, time.Since(began)
	}
	_, tunnelled := run("")
	r, governed := run("--max-usd 100")
	t.Logf("%v with the model's host tunnelled, and %v governed", tunnelled, governed)
	r.equal("model calls", len(r.Events("intent_decided", "path", "/v1/messages", "decision", "approve")), 9)
	r.mentions(r.MustRun("report", "--by", "session", "--json"), `"calls": 9`)
}

func TestRunWarnsOfSettingsThatWouldOutrankIt(t *testing.T) {
	r := startRig(t, standin.Options{}, "")
	r.Write(".claude/settings.json", `{"env": {"HTTPS_PROXY": "http://127.0.0.1:7467"}}`)
	r.must(os.Chmod(r.Write("claude", "#!/bin/sh\necho \"[$BUN_OPTIONS]\"\n"), 0o700))
	wantOutput(t, r.Run("run", "--", r.Path("claude")), 0, "settings.json sets HTTPS_PROXY", "[]")
}
