//go:build unix

package e2e

import (
	"bufio"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/cli/demo"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

func TestDemoSavesTheRelease(t *testing.T) {
	t.Parallel()
	own := testenv.Start(t, testenv.Options{})
	before := own.Status().Ledger.Seq

	var r demo.Result
	if err := json.Unmarshal([]byte(own.MustRun("demo", "--window", "5s", "--json")), &r); err != nil {
		t.Fatal(err)
	}
	if r.Without.Release.Failed == 0 || r.Without.RefusedByGitHub == 0 {
		t.Errorf("the crawler did no harm without ratelord: %+v", r.Without)
	}
	if r.With.Release.Served != r.Quota/10 || r.With.RefusedByGitHub != 0 || r.With.Crawler.Served == 0 {
		t.Errorf("with ratelord, want the whole release, some crawling and no refusal by GitHub: %+v", r.With)
	}
	if m := r.Model; m.Served != 12 || m.USD < m.Cap || m.USD > 1.1*m.Cap {
		t.Errorf("want calls of 4.5 cents to stop at the cap: %+v", m)
	}
	if own.Status().Ledger.Seq != before || len(own.GitHub.Requests()) > 0 {
		t.Error("the demo used the user's own daemon or settings")
	}
	wantDemoDirectories(t, own, 0)
}

func TestDemoShowsItsDashboardAndCleansUpWhenInterrupted(t *testing.T) {
	t.Parallel()
	own := testenv.New(t, testenv.Options{})
	cmd := own.Command(testenv.Binary(t), "demo")
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	address := ""
	for lines := bufio.NewScanner(out); address == "" && lines.Scan(); {
		_, address, _ = strings.Cut(lines.Text(), "http://")
	}
	if reply := testenv.Send(t.Context(), new(http.Client), http.MethodGet, "http://"+address, "", "Authorization: "); reply.Status != http.StatusOK {
		t.Errorf("the dashboard at %q: %v", address, reply)
	}
	wantDemoDirectories(t, own, 1)

	if err := cmd.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	rest, _ := io.ReadAll(out)
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 130 {
		t.Errorf("want exit code 130, got %v after %s", err, rest)
	}
	wantDemoDirectories(t, own, 0)
	if _, err := os.Stat(own.DataDir); err == nil {
		t.Error("the demo made the user's data directory")
	}
}

func TestDemoRefusesAWindowItCannotPlay(t *testing.T) {
	t.Parallel()
	own := testenv.New(t, testenv.Options{})
	for _, window := range []string{"0", "-5s", "7500ms", "1h"} {
		wantOutput(t, own.Run("demo", "--window", window), 2, "whole seconds from 5s to 60s")
	}
}

func wantDemoDirectories(t *testing.T, d *testenv.Daemon, want int) {
	t.Helper()
	if found, _ := filepath.Glob(d.Path("ratelord-demo-*")); len(found) != want {
		t.Errorf("want %d temporary directories, found %q", want, found)
	}
}
