package testenv

import (
	"cmp"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// NoRules is a policy file under which only GitHub's own limits hold.
const NoRules = "policies: []\n"

// Options describe a Daemon. The zero value is the default policy in front of a default stand-in.
type Options struct {
	// GitHub is a stand-in from StartGitHub, which several daemons may share.
	GitHub *standin.Server
	// Policies is the text of the policy file, which is kept at Path("policies.yaml").
	Policies string
	// Flags go to serve. Env, as NAME=VALUE, goes to serve and to every command.
	Flags, Env []string
	// Now, if set, stops the daemon's clock at that time. No timer of its fires then, so nothing may be held.
	Now time.Time
}

// A Daemon is the real binary, all of whose outbound connections end at a stand-in.
type Daemon struct {
	GitHub  *standin.Server
	DataDir string
	// Program, if set, is what Restart runs in place of the usual binary.
	Program string
	// Listen and Admin are the addresses, and Client goes through the proxy. A restart changes all three.
	Listen, Admin string
	Client        *http.Client

	t          testing.TB
	dir        string
	flags, env []string
	now        time.Time
	process    *exec.Cmd
	exited     chan struct{}
}

// StartGitHub runs a stand-in until the test ends.
func StartGitHub(t testing.TB, options standin.Options) *standin.Server {
	t.Helper()
	server, err := standin.Start(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	return server
}

// Start runs a daemon until the test ends. A test that fails shows the end of its log.
func Start(t testing.TB, o Options) *Daemon {
	t.Helper()
	d := New(t, o)
	d.Restart()
	return d
}

// New is Start without the process, for tests of what comes before it. Restart starts it.
func New(t testing.TB, o Options) *Daemon {
	t.Helper()
	dir, err := os.MkdirTemp("", "rl") // t.TempDir can be too long for a socket's path
	if err != nil {
		t.Fatal(err)
	}
	if o.GitHub == nil {
		o.GitHub = StartGitHub(t, standin.Options{})
	}
	d := &Daemon{GitHub: o.GitHub, DataDir: filepath.Join(dir, "data"), t: t, dir: dir, flags: o.Flags, now: o.Now}
	t.Cleanup(func() {
		d.Kill()
		if log := d.Log(); t.Failed() && log != "" {
			t.Logf("the daemon's log ends:\n%s", log[max(0, len(log)-3000):])
		}
		os.RemoveAll(dir)
	})
	// As variables, these also hold for a daemon that a command starts. Nothing of the user's own gets in.
	d.env = []string{
		"PATH=" + os.Getenv("PATH"), "SYSTEMROOT=" + os.Getenv("SYSTEMROOT"), "HOME=" + dir, "TMPDIR=" + dir,
		"RATELORD_DATA_DIR=" + d.DataDir, "RATELORD_LISTEN=127.0.0.1:0", "RATELORD_ADMIN=127.0.0.1:0",
		"RATELORD_CONNECT_TO=" + d.GitHub.Addr(),
		"RATELORD_UPSTREAM_CA=" + d.Write("upstream.pem", string(d.GitHub.CertPEM())),
	}
	if o.Policies != "" {
		d.env = append(d.env, "RATELORD_POLICIES="+d.Write("policies.yaml", o.Policies))
	}
	if !o.Now.IsZero() {
		d.env = append(d.env, "RATELORD_TEST_NOW="+o.Now.Format(time.RFC3339Nano))
	}
	d.env = append(d.env, o.Env...)
	return d
}

// AddEnv gives more variables to the next start, and to later commands.
func (d *Daemon) AddEnv(variables ...string) { d.env = append(d.env, variables...) }

// Path names a file in the test's own directory, which is also the commands' HOME and TMPDIR.
func (d *Daemon) Path(name string) string { return filepath.Join(d.dir, name) }

// Write puts text at Path(name), and returns that path.
func (d *Daemon) Write(name, text string) string {
	d.t.Helper()
	path := d.Path(name)
	d.check(cmp.Or(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)))
	return path
}

// Log returns all that the daemon has printed, across restarts.
func (d *Daemon) Log() string {
	log, _ := os.ReadFile(d.Path("log")) // empty before the first start
	return string(log)
}

// Restart kills the daemon if it is running, and returns once a new one answers on the same data directory.
func (d *Daemon) Restart() {
	d.t.Helper()
	d.Kill()
	log, err := os.OpenFile(d.Path("log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	d.check(err)
	defer log.Close()
	// The flag is repeated so that no mistake with the variable can let a test reach GitHub.
	process := exec.Command(d.program(), slices.Concat([]string{"serve", "--connect-to", d.GitHub.Addr()}, d.flags)...)
	process.Env = d.env
	process.Stdout = log
	process.Stderr = log
	d.check(process.Start())
	exited := make(chan struct{})
	d.process, d.exited = process, exited
	go func() {
		_ = process.Wait() // Wait gives the code
		close(exited)
	}()

	var status api.Status
	Eventually(d.t, "the daemon to answer", func() bool {
		select {
		case <-exited:
			d.t.Fatal("the daemon exited")
		default:
		}
		return d.Call(http.MethodGet, "/status", nil, &status) == nil
	})
	d.Listen, d.Admin = status.Listen, status.Admin
	d.Client = d.ClientAs(nil)
}

func (d *Daemon) program() string {
	d.t.Helper()
	if d.now.IsZero() {
		return cmp.Or(d.Program, Binary(d.t))
	}
	path, err := buildFrozen()
	d.check(err)
	return path
}

// Kill is kill -9, and returns once the process has gone.
func (d *Daemon) Kill() {
	if d.process != nil {
		_ = d.process.Process.Kill() // it may have exited
		<-d.exited
	}
}

// Signal sends the daemon a signal.
func (d *Daemon) Signal(sig os.Signal) {
	d.t.Helper()
	d.check(d.process.Process.Signal(sig))
}

// Wait returns the exit code of a daemon that has been told to stop.
func (d *Daemon) Wait() int {
	d.t.Helper()
	select {
	case <-d.exited:
	case <-time.After(patience):
		d.t.Fatalf("the daemon did not exit in %v", patience)
	}
	return d.process.ProcessState.ExitCode()
}

func (d *Daemon) check(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

// patience is long, for loaded machines. Only a test that fails waits it out.
const patience = 30 * time.Second

// Eventually polls until ok, and ends the test if that takes too long.
func Eventually(t testing.TB, waitingFor string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", patience, waitingFor)
		}
	}
}
