//go:build unix

package e2e

import (
	"bufio"
	"encoding/json"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/cli/doctor"
	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// A dialogue is a command that a test reads and types to while it runs.
type dialogue struct {
	*exec.Cmd
	t    *testing.T
	keys io.WriteCloser
	out  *bufio.Reader
	seen string
}

func converse(t *testing.T, cmd *exec.Cmd) *dialogue {
	keys, _ := cmd.StdinPipe() // these fail only if the streams are taken
	out, _ := cmd.StdoutPipe()
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	return &dialogue{Cmd: cmd, t: t, keys: keys, out: bufio.NewReader(out)}
}

func (c *dialogue) expect(text string) {
	c.t.Helper()
	for {
		line, err := c.out.ReadString('\n')
		if c.seen += line; strings.Contains(line, text) {
			return
		} else if err != nil {
			c.t.Fatalf("it ended without saying %q:\n%s", text, c.seen)
		}
	}
}

func (c *dialogue) send(keys string) {
	if _, err := io.WriteString(c.keys, keys); err != nil {
		c.t.Fatal(err)
	}
}

func (c *dialogue) signal(sig os.Signal) {
	if err := c.Process.Signal(sig); err != nil {
		c.t.Fatal(err)
	}
}

func (c *dialogue) end() testenv.Result {
	rest, _ := io.ReadAll(c.out)
	_ = c.Wait() // the code is in the result
	return testenv.Result{Code: c.ProcessState.ExitCode(), Stdout: c.seen + string(rest)}
}

func TestRunPassesOnStreamsAndExitCodes(t *testing.T) {
	t.Parallel()
	d := testenv.Start(t, testenv.Options{})
	cmd := d.Command(testenv.Binary(t), "run", "sh", "-c", `cat; echo "$1" >&2; exit 7`, "sh", "--agent")
	cmd.Stdin = strings.NewReader("in\x00put")
	if got, want := d.Exec(cmd), (testenv.Result{Code: 7, Stdout: "in\x00put", Stderr: "--agent\n"}); got != want {
		t.Errorf("got %v\nwant %v", got, want)
	}
	wantOutput(t, d.Run("run", "--", "sh", "-c", "kill -9 $$"), 137)
	wantOutput(t, d.Run("run", "--", "no-such-program"), 127, "no-such-program", "not found")
	wantOutput(t, d.Run("run", "--", d.Write("notes", "")), 126, "permission denied")
}

func TestRunPassesOnSignals(t *testing.T) {
	t.Parallel()
	d := testenv.Start(t, testenv.Options{})
	c := converse(t, d.Command(testenv.Binary(t), "run", "--", "sh", "-c", `trap "echo usr1" USR1; trap "exit 5" TERM; echo ready; while sleep 0.05; do :; done`))
	c.expect("ready")
	c.signal(syscall.SIGUSR1)
	c.expect("usr1")
	c.signal(syscall.SIGTERM)
	wantOutput(t, c.end(), 5)

	nohup := d.Command("sh", "-c", `trap "" HUP; exec "$0" run -- sh -c 'kill -HUP $$; echo survived'`, testenv.Binary(t))
	wantOutput(t, d.Exec(nohup), 0, "survived")
}

func TestWrongUsageStartsNothing(t *testing.T) {
	t.Parallel()
	d := testenv.New(t, testenv.Options{})
	for args, want := range map[string]string{
		"run":                        "name a command",
		"run --agent a~b true":       "without ~",
		"run --workload a:b true":    "without ~",
		"run --urgency soon true":    "high, normal, background",
		"run --reserve core true":    "core=300",
		"run --reserve= true":        "core=300",
		"run --identity me true":     "--reserve",
		"run --max-wait 10 true":     "62m",
		"env --max-wait 25h":         "24h",
		"env --format csh":           "fish",
		"env --format sh --json":     "json",
		"ca rotate --only":           "--host",
		"ca rotate github.example":   "github.example",
		"doctor --agent \x1b[2Jname": "control characters",
	} {
		wantOutput(t, d.Run(strings.Fields(args)...), 2, want)
	}
	wantOutput(t, d.Run("env"), 1, "ratelord serve")
	wantOutput(t, d.Run("reload"), 1, "ratelord serve")
	wantOutput(t, d.Run("stop"), 0, "No daemon")
	if _, err := os.Stat(d.DataDir); err == nil {
		t.Error("the data directory was made")
	}
}

func TestRacingRunsStartOneDaemon(t *testing.T) {
	t.Parallel()
	d := testenv.New(t, testenv.Options{})
	defer d.Run("stop")
	results := make([]testenv.Result, 4)
	var wg sync.WaitGroup
	for i := range results {
		// Descriptor 5 is the output too: were the daemon to keep it, the output would never end.
		cmd := d.Command("sh", "-c", `exec "$0" run -- true 5>&1`, testenv.Binary(t))
		wg.Go(func() { results[i] = d.Exec(cmd) })
	}
	wg.Wait()
	started := 0
	for _, r := range results {
		wantOutput(t, r, 0)
		started += strings.Count(r.Stderr, "started the daemon")
	}
	if started != 1 {
		t.Errorf("%d say that they started it: %v", started, results)
	}
	if pid := d.Status().PID; pgid(t, pid) != pid {
		t.Error("the daemon is still in its starter's process group")
	}
	wantOutput(t, d.Run("stop"), 0, "Stopped")
	wantOutput(t, d.Run("run", "--", "true"), 0, "started the daemon")
}

func pgid(t *testing.T, pid int) int {
	group, err := syscall.Getpgid(pid)
	if err != nil {
		t.Fatal(err)
	}
	return group
}

func TestRunShowsWhyTheDaemonDidNotStart(t *testing.T) {
	t.Parallel()
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	d := testenv.New(t, testenv.Options{Env: []string{"RATELORD_LISTEN=" + taken.Addr().String()}})
	r := d.Run("run", "--", "echo", "ran")
	if wantOutput(t, r, 1, "did not start", taken.Addr().String()); r.Stdout != "" {
		t.Errorf("the command ran: %v", r)
	}
}

func TestRunWarnsOfVariablesThatWorkAgainstIt(t *testing.T) {
	t.Parallel()
	d := testenv.Start(t, testenv.Options{Env: []string{"NO_PROXY=localhost,.github.com", "HTTPS_PROXY=http://127.0.0.1:1"}})
	wantOutput(t, d.Run("run", "--", "true"), 0, `NO_PROXY lists ".github.com"`, "--upstream-proxy")
}

func TestRunOnATerminal(t *testing.T) {
	if !isolated(t, "script", "curl") {
		return
	}
	d := testenv.Start(t, testenv.Options{Policies: waitTwoSeconds})
	onTerminal := func(script string) *dialogue {
		return converse(t, d.Command("script", "-qefc", "exec '"+testenv.Binary(t)+"' run --agent slow -- sh "+d.Write("job.sh", script), "/dev/null"))
	}

	c := onTerminal("test -t 0 && test -t 1 && curl -so /dev/null https://api.github.com/repos/o/r")
	c.expect("ratelord: holding GET /repos/o/r")
	wantOutput(t, c.end(), 0, "a delay that the policy file sets", "ratelord: 1 request spent 1 core; 1 held")

	c = onTerminal(`n=0; trap 'n=$((n+1))' INT; echo ready; while [ $n = 0 ]; do :; done; sleep 0.3; exit $((10+n))`)
	c.expect("ready")
	c.send("\x03")
	wantOutput(t, c.end(), 11, "no request") // one Ctrl-C arrives once
}

func TestReserveSetsQuotaAsideForTheCommand(t *testing.T) {
	if !isolated(t, "gh") {
		return
	}
	gitHub := testenv.StartGitHub(t, standin.Options{Quotas: map[string]standin.Quota{"core": {Limit: 20}}})
	d := testenv.Start(t, testenv.Options{GitHub: gitHub, Policies: testenv.NoRules, Env: withToken})
	job := converse(t, d.Command(testenv.Binary(t), "run", "--agent", "release", "--reserve", "core=5,search=2", "--",
		"sh", "-c", "echo started; read go; gh api repos/o/a && gh api repos/o/b"))
	job.expect("started")
	testenv.Eventually(t, "others to be refused", func() bool { return d.Get("/repos/o/drain", "X-Ratelord-Max-Wait: 0").Denied() })
	if left := gitHub.Remaining(testenv.Owner, "core"); left != 5 {
		t.Errorf("others left %d", left)
	}

	waiting := converse(t, d.Command(testenv.Binary(t), "run", "--reserve", "core=10", "--", "echo", "ran"))
	waiting.expect("asking again")
	waiting.signal(syscall.SIGTERM)
	if r := waiting.end(); r.Code != 143 || strings.Contains(r.Stdout, "ran\n") {
		t.Errorf("a run that was ended while it waited: %v", r)
	}

	job.send("\n")
	wantOutput(t, job.end(), 0, "o/a", "o/b")
	for i := range 4 {
		if r := d.Get("/repos/o/drain", "X-Ratelord-Max-Wait: 0"); r.Denied() != (i == 3) {
			t.Errorf("3 should have come back, but call %d got %v", i+1, r)
		}
	}
}

func TestReserveWaitsForTheReset(t *testing.T) {
	if !isolated(t, "gh") {
		return
	}
	d := startExhausted(t)
	wantOutput(t, d.Run("run", "--reserve", "core=3", "--", "gh", "api", "-H", "X-Ratelord-Max-Wait: 0", "repos/o/r"), 0, "3 core", "o/r")
}

func TestReserveFailsAtOnceWhereItNeverCould(t *testing.T) {
	if !isolated(t, "gh") {
		return
	}
	d := testenv.Start(t, testenv.Options{})
	wantOutput(t, d.Run("run", "--reserve", "core=1", "--", "true"), 1, "GH_TOKEN", "--identity")
	wantOutput(t, d.Run("run", "--reserve", "core=1", "--identity", "nobody", "--", "true"), 1, "nobody")
	bad := d.Command(testenv.Binary(t), "run", "--reserve", "core=1", "--", "true")
	bad.Env = append(bad.Env, "GITHUB_TOKEN="+standin.Token(standin.BadOwner, 1))
	wantOutput(t, d.Exec(bad), 1, "does not accept the token in GITHUB_TOKEN")
	d.Write(".config/gh/hosts.yml", "github.com:\n  user: ada\n  oauth_token: "+testenv.Token+"\n")
	wantOutput(t, d.Run("run", "--reserve", "core=1", "--", "true"), 0)
	wantOutput(t, d.Run("run", "--reserve", "core=9000", "--", "true"), 1, "waiting will not help")
	wantOutput(t, d.Run("run", "--reserve", "cor=1", "--", "true"), 1, "core")
}

func TestEnvUnderEval(t *testing.T) {
	if !isolated(t, "curl") {
		return
	}
	d := testenv.Start(t, testenv.Options{})
	const agent = "it's $(me)"
	script := `eval "$("$0" env --agent "$1")"; first=$(env); eval "$("$0" env --agent "$1")"
		[ "$first" = "$(env)" ] && curl -sSf https://api.github.com/repos/o/r`
	r := d.Exec(d.Command("sh", "-c", script, testenv.Binary(t), agent))
	if wantOutput(t, r, 0, "o/r"); r.Stderr != "" {
		t.Errorf("it warned: %v", r)
	}
	d.Event("intent_decided", "agent_id", agent)

	var vars map[string]string
	if err := json.Unmarshal([]byte(d.MustRun("env", "--json", "--agent", "a")), &vars); err != nil || vars["HTTPS_PROXY"] != "http://a:"+clientenv.Placeholder+"@"+d.Listen {
		t.Errorf("--json gave %v, %v", vars, err)
	}
}

func TestThePasswordComesFromTheEnvironment(t *testing.T) {
	if !isolated(t, "curl") {
		return
	}
	d := testenv.Start(t, testenv.Options{Flags: []string{"--passwords", "testdata/passwords"}})
	with := func(password string, args ...string) testenv.Result {
		cmd := d.Command(testenv.Binary(t), args...)
		cmd.Env = append(cmd.Env, "RATELORD_PROXY_PASSWORD="+password)
		return d.Exec(cmd)
	}
	wantOutput(t, with("p@ss/w#rd%20 $x", "run", "--agent", "ci", "--", "curl", "-sSf", "https://api.github.com/repos/o/r"), 0, "o/r")
	wantOutput(t, with("wrong", "doctor", "--agent", "ci"), 1, "RATELORD_PROXY_PASSWORD")
}

func TestReloadAndStop(t *testing.T) {
	t.Parallel()
	d := testenv.Start(t, testenv.Options{Policies: testenv.NoRules})
	before := d.Status().Policy.Hash
	d.Write("policies.yaml", "polices: []\n")
	wantOutput(t, d.Run("reload"), 1, "old rules stay", "policies.yaml:1", "polices")
	wantOutput(t, d.Run("reload", "--json"), 1, `"error"`)
	d.Write("policies.yaml", waitTwoSeconds)
	wantOutput(t, d.Run("reload"), 0, "Reloaded")
	if d.Status().Policy.Hash == before {
		t.Error("the rules are the old ones")
	}
	wantOutput(t, d.Run("stop", "--json"), 0, `"stopped": true`)
	if code := d.Wait(); code != 0 {
		t.Errorf("the daemon's exit code is %d", code)
	}
}

func TestCACommands(t *testing.T) {
	t.Parallel()
	d := testenv.New(t, testenv.Options{Flags: []string{"--host", "ghes.example"}})
	if _, err := os.Stat(strings.TrimSpace(d.MustRun("ca", "path"))); err != nil {
		t.Error(err)
	}
	wantOutput(t, d.Run("ca", "rotate", "--host", "https://ghes.example"), 1, "not a host name")
	wantOutput(t, d.Run("ca", "rotate", "--host", "ghes.example"), 0, "for api.github.com, ghes.example:", "restarted", "reinstalled")
	wantOutput(t, d.Run("ca", "rotate"), 0, "for api.github.com, ghes.example:")
	wantOutput(t, d.Run("ca", "rotate", "--only", "--host", "ghes.example"), 0, "for ghes.example:")
	d.Restart()
}

func TestDoctor(t *testing.T) {
	needPythonModule(t, "requests")
	if !isolated(t, "gh", "curl", "git", "node") {
		return
	}
	d := testenv.New(t, testenv.Options{Env: slices.Concat(withToken, []string{"PATH=/usr/bin:" + os.Getenv("PATH")})})
	wantOutput(t, d.Run("doctor"), 1, "ratelord serve")
	d.Restart()

	var report struct {
		OK     bool
		Checks []doctor.Check
	}
	if err := json.Unmarshal([]byte(d.MustRun("doctor", "--json")), &report); err != nil || !report.OK {
		t.Fatal(report, err)
	}
	for _, name := range []string{"daemon", "ledger", "ca", "variables", "proxy", "gh", "curl", "git", "python urllib", "python requests", "node fetch"} {
		if !slices.ContainsFunc(report.Checks, func(c doctor.Check) bool { return c.Name == name && c.Result == doctor.OK }) {
			t.Errorf("%s is not ok: %+v", name, report.Checks)
		}
	}
	if calls := d.Events("intent_decided", "agent_id", "doctor"); len(calls) < 7 || len(d.Events("intent_decided", "agent_id", "doctor", "expected_cost", 0)) != len(calls) {
		t.Errorf("want free calls from doctor and each client, got %v", calls)
	}

	d.Write(".curlrc", "noproxy = *\n")
	cmd := d.Command(testenv.Binary(t), "doctor")
	cmd.Env = append(cmd.Env, "no_proxy=github.com")
	wantOutput(t, d.Exec(cmd), 1, "failed   curl", ".curlrc", "take that entry out of no_proxy", "ok       gh")

	d.GitHub.Close()
	wantOutput(t, d.Run("doctor"), 1, "502", "--upstream-proxy")
	d.MustRun("ca", "rotate")
	wantOutput(t, d.Run("doctor"), 1, "another CA", "ratelord stop")
}
