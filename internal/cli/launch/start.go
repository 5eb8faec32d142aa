package launch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/filelock"
	"github.com/ratelord/ratelord/internal/util/text"
	"github.com/ratelord/ratelord/ledger"
)

const (
	startTimeout = time.Minute
	// portTimeout is how long a daemon whose socket has gone may still hold the proxy's port.
	portTimeout   = 3 * time.Second
	retryInterval = 250 * time.Millisecond
)

// ensureDaemon returns the status of a daemon that takes requests. If the data directory has none, it starts one in
// this environment, and says so on notes.
func ensureDaemon(ctx context.Context, dataDir string, environ []string, notes io.Writer) (*api.Status, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, 2*startTimeout,
		fmt.Errorf("no daemon is ready after %v: see %s", 2*startTimeout, logPath(dataDir)))
	defer cancel()
	if status, err := serving(ctx, dataDir, notes); !errors.Is(err, adminclient.ErrNoDaemon) {
		return status, err
	}
	unlock, err := lockStart(dataDir)
	if err != nil {
		return nil, fmt.Errorf("start the daemon: %w; make the directory writable, or choose another --data-dir", err)
	}
	defer unlock()
	if status, err := serving(ctx, dataDir, notes); !errors.Is(err, adminclient.ErrNoDaemon) {
		return status, err // another run was first
	}
	_ = os.Rename(logPath(dataDir), logPath(dataDir)+".old") // the first start has none to keep
	for began := time.Now(); ; {
		status, err := start(ctx, dataDir, environ, notes)
		if !errors.Is(err, errExited) {
			return status, err
		}
		// The daemon before lets go of the directory and the port a little after it stops answering.
		said, waited := tail(logPath(dataDir)), time.Since(began)
		if again := strings.Contains(said, ledger.ErrInUse.Error()) && waited < startTimeout ||
			strings.Contains(said, "already in use") && waited < portTimeout; !again {
			return nil, fmt.Errorf("the daemon did not start. It said:\n%s\n"+
				"From `run` it takes its flags as variables, such as RATELORD_LISTEN for --listen", said)
		}
		if err := sleep(ctx, retryInterval); err != nil {
			return nil, err
		}
	}
}

// serving is Status, but waits out a daemon that is stopping, which still answers here and takes no requests.
func serving(ctx context.Context, dataDir string, notes io.Writer) (*api.Status, error) {
	for stopping := false; ; {
		status, err := Status(ctx, adminclient.New(dataDir))
		if err == nil && status.Stopping && !stopping {
			stopping = true
			say(notes, "waiting for the daemon (pid %d), which is stopping, to finish its requests", status.PID)
		}
		if err == nil && !status.Stopping || err != nil && (!stopping || errors.Is(err, adminclient.ErrNoDaemon)) {
			return status, err
		}
		if err := sleep(ctx, 5*pollInterval); err != nil {
			return nil, err
		}
	}
}

var errExited = errors.New("the daemon exited")

// start makes one attempt.
func start(ctx context.Context, dataDir string, environ []string, notes io.Writer) (*api.Status, error) {
	pid, exited, err := startDetached(dataDir, environ)
	if err != nil {
		return nil, fmt.Errorf("start the daemon: %w", err)
	}
	for gone := false; ; {
		status, err := Status(ctx, adminclient.New(dataDir))
		switch {
		case err == nil && !status.Stopping:
			if status.PID == pid { // or else a `ratelord serve` took the directory first
				say(notes, "started the daemon on %s with %s (pid %d, log %s); `ratelord stop` ends it",
					status.Listen, text.Printable(status.Policy.Source), pid, logPath(dataDir))
			}
			return status, nil
		case gone:
			return nil, errExited
		}
		select {
		case <-exited:
			gone = true
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-time.After(pollInterval):
		}
	}
}

func logPath(dataDir string) string { return filepath.Join(dataDir, "daemon.log") }

func lockStart(dataDir string) (unlock func(), err error) {
	if err := os.MkdirAll(dataDir, 0o700); err != nil {
		return nil, err
	}
	return filelock.Lock(filepath.Join(dataDir, "start.lock"))
}

func startDetached(dataDir string, environ []string) (pid int, exited <-chan struct{}, err error) {
	self, err := os.Executable()
	if err != nil {
		return 0, nil, err
	}
	if dataDir, err = filepath.Abs(dataDir); err != nil {
		return 0, nil, err
	}
	log, err := os.OpenFile(logPath(dataDir), os.O_CREATE|os.O_WRONLY|os.O_APPEND|os.O_TRUNC, 0o600)
	if err != nil {
		return 0, nil, err
	}
	defer log.Close()
	cmd := exec.Command(self, "serve", "--data-dir", dataDir)
	cmd.Env = append(environ, api.StartedByRunVar+"=1")
	cmd.Stdout = log
	cmd.Stderr = log
	detach(cmd)
	if err := cmd.Start(); err != nil {
		return 0, nil, err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = cmd.Wait() // its log says more than its exit code
	}()
	return cmd.Process.Pid, done, nil
}

func tail(path string) string {
	data, err := os.ReadFile(path)
	if err != nil {
		return err.Error()
	}
	lines := strings.Split(strings.TrimSpace(string(data)), "\n")
	return "  " + strings.Join(lines[max(0, len(lines)-10):], "\n  ")
}
