//go:build unix

package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// A restartRig is a daemon whose program, at Path("ratelord"), a test may replace.
type restartRig struct{ rig }

func startRestartable(t *testing.T, github standin.Options, policies string, env ...string) restartRig {
	r := restartRig{rig{testenv.New(t, testenv.Options{
		GitHub: testenv.StartGitHub(t, github), Policies: policies, Env: append(env, withToken...),
	}), t}}
	r.Program = r.Path("ratelord")
	r.must(os.Symlink(testenv.Binary(t), r.Program))
	r.Restart()
	t.Cleanup(func() {
		// A successor is no child of the test's.
		stop := exec.Command(testenv.Binary(t), "--data-dir", r.DataDir, "stop")
		_ = stop.Run()
	})
	return r
}

// install puts a shell script in the program's place.
func (r restartRig) install(script string) {
	r.must(os.Chmod(r.Write("next", "#!/bin/sh\n"+script+"\n"), 0o700))
	r.must(os.Rename(r.Path("next"), r.Program))
}

func TestAHundredRestartsFailNoCall(t *testing.T) {
	if !isolated(t, "gh", "curl") {
		return
	}
	const restarts, capped = 100, 40
	github := coreQuota(1_000_000, time.Hour)
	github.Latency = 20 * time.Millisecond
	r := startRestartable(t, github, fmt.Sprintf("budgets: [{agent: capped, cap: %d}]\n", capped)+unpaced)
	r.MustRun("pause", "held", "--for", "20m")
	held := make(chan testenv.Reply, 1)
	patient := r.ClientAs(nil)
	patient.Timeout = 0
	go func() {
		held <- testenv.Send(t.Context(), patient, http.MethodGet, anyPath, "", fromAgent("held"), "X-Ratelord-Max-Wait: 3600")
	}()

	const curl = `curl -sSf -H "Authorization: Bearer $GH_TOKEN" https://api.github.com` + anyPath
	clients := map[string]string{
		"gh": "gh api " + anyPath[1:], "writer": "gh api -X POST " + anyPath[1:] + "/dispatches", "curl": curl,
		"capped": curl + " -H '" + impatient + "' 2>/dev/null || :",
	}
	var load sync.WaitGroup
	var mu sync.Mutex
	calls := map[string]int{}
	for agent, call := range clients {
		load.Go(func() {
			loop := fmt.Sprintf("until [ -e %s ]; do { %s; } >/dev/null || exit; echo; sleep 0.02; done", r.Path("stop"), call)
			result := r.Exec(r.LongCommand(10*time.Minute, testenv.Binary(t), "run", "--agent", agent, "--", "sh", "-c", loop))
			if result.Code != 0 {
				t.Errorf("%s failed: %v", agent, result.Stderr)
			}
			mu.Lock()
			defer mu.Unlock()
			calls[agent] = strings.Count(result.Stdout, "\n")
		})
	}
	r.until("the first calls", func() bool { return r.sent(anyPath) > 10 })
	pids, longest := map[int]bool{}, time.Duration(0)
	for range restarts {
		began := time.Now()
		r.MustRun("restart")
		longest = max(longest, time.Since(began))
		pids[r.Status().PID] = true
	}
	r.Write("stop", "")
	load.Wait()
	r.equal("processes", len(pids), restarts)
	r.equal("requests still held", r.pool("core").Held, 1)
	r.MustRun("resume", "held")
	r.answered(<-held, http.StatusOK)

	t.Logf("%v calls; the longest restart took %v", calls, longest)
	calls["held"], calls["capped"] = 1, min(calls["capped"], capped)
	all := 0
	for agent, n := range calls {
		r.awaitSpent(agent, "core", float64(n))
		all += n
	}
	r.equal("calls that reached the provider", r.sent(anyPath), all)
	r.settles()
}

func TestAStreamOutlastsARestartAndTheOldProcessThenEnds(t *testing.T) {
	t.Parallel()
	r := startRestartable(t, standin.Options{}, "")
	more := make(chan struct{})
	r.GitHub.Handle(func(w http.ResponseWriter, req *http.Request) bool {
		if req.URL.Path != "/slow" {
			return false
		}
		fmt.Fprintln(w, "first")
		_ = http.NewResponseController(w).Flush()
		<-more
		fmt.Fprint(w, "second")
		return true
	})
	res, err := r.Client.Get("https://api.github.com/slow")
	r.must(err)
	defer res.Body.Close()
	body := bufio.NewReader(res.Body)
	_, err = body.ReadString('\n')
	r.must(err)

	r.MustRun("restart")
	close(more)
	rest, err := io.ReadAll(body)
	r.must(err)
	r.equal("the rest of the answer", string(rest), "second")
	r.passes(anyPath)
	r.Client.CloseIdleConnections()
	r.equal("the old process's exit code", r.Wait(), 0)
	r.passes(anyPath)
}

func TestTheOldProgramCarriesOnIfTheNewOneFails(t *testing.T) {
	t.Parallel()
	r := startRestartable(t, standin.Options{}, testenv.NoRules)
	pid := r.Status().PID
	for _, script := range []string{
		"exit 3",
		// This one gets as far as the sockets, and then cannot open the ledger.
		"exec " + testenv.Binary(t) + ` "$@" --upstream-ca /nowhere`,
	} {
		r.install(script)
		wantOutput(t, r.Run("restart"), 1, "the old program carries on")
		r.passes(anyPath)
		r.equal("the process", r.Status().PID, pid)
	}
	r.install("exec " + testenv.Binary(t) + ` "$@"`)
	r.Write("policies.yaml", "nonsense: 1")
	wantOutput(t, r.Run("restart"), 1, "the old program carries on", "nonsense")
	r.Write("policies.yaml", testenv.NoRules)
	r.MustRun("restart")
	r.passes(anyPath)
	r.Client.CloseIdleConnections()
	r.Wait()
	r.awaitSpent("ua:Go-http-client", "core", 3)
}

func TestSystemdIsToldWhichProcessServes(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "rl") // t.TempDir can be too long for a socket's path
	rig{t: t}.must(err)
	defer os.RemoveAll(dir)
	systemd, err := net.ListenPacket("unixgram", dir+"/notify")
	rig{t: t}.must(err)
	defer systemd.Close()
	r := startRestartable(t, standin.Options{}, "", "NOTIFY_SOCKET="+dir+"/notify")
	for range 2 {
		message := make([]byte, 100)
		r.must(systemd.SetDeadline(time.Now().Add(time.Minute)))
		n, _, err := systemd.ReadFrom(message)
		r.must(err)
		pid := r.Status().PID
		r.equal("the message", string(message[:n]), fmt.Sprintf("MAINPID=%d\nREADY=1", pid))
		r.MustRun("restart")
		r.until("the old process to end", func() bool {
			state, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
			return strings.Contains(string(state), ") Z") || err != nil && errors.Is(syscall.Kill(pid, 0), syscall.ESRCH)
		})
	}
}
