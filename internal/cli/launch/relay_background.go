package launch

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/util/filelock"
)

// BackgroundRelay is a Relay in a process that outlasts this one. A user has one for each proxy.
func BackgroundRelay(_ context.Context, w Way, proxy, dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	unlock, err := lockStart(dir)
	if err != nil {
		return "", err
	}
	defer unlock()
	file := filepath.Join(dir, "relay-"+strings.ReplaceAll(proxy, ":", "_"))
	// The lock shows that it is alive. An open port would not: that may be another user's by now.
	alive, err := filelock.TryLock(file + ".lock")
	if errors.Is(err, filelock.ErrLocked) {
		address, err := os.ReadFile(file)
		return string(address), err
	} else if err != nil {
		return "", err
	}
	alive.Close()

	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	cmd := exec.Command(self, "relay", proxy, file, "--data-dir", dir)
	if w.Daemon.Server != nil {
		cmd.Args = append(cmd.Args, "--server", w.Daemon.Server.String())
	}
	cmd.Env = clientenv.Apply(os.Environ(), []clientenv.Var{{Name: adminclient.SecretVar}})
	detach(cmd)
	out, err := cmd.StdoutPipe()
	if err != nil {
		return "", err
	}
	defer out.Close()
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return "", err
	}
	said, _ := bufio.NewReader(out).ReadString('\n') // a failure leaves it empty
	address, ok := strings.CutPrefix(strings.TrimSpace(said), relayReady)
	if !ok {
		return "", fmt.Errorf("it said %q", said)
	}
	say(w.Notes, "started a relay to %s (pid %d); deleting %s ends it", proxy, cmd.Process.Pid, file)
	return address, nil
}

const relayReady = "relaying from "

// ServeRelay is the process of a BackgroundRelay. It keeps its address in a file, and ends when that is deleted.
func ServeRelay(ctx context.Context, daemon *adminclient.Client, proxy, file string, out io.Writer) error {
	alive, err := filelock.TryLock(file + ".lock")
	if err != nil {
		return err
	}
	defer alive.Close()
	// Shells and settings files may still have the last one's address.
	last, _ := os.ReadFile(file)
	_, port, _ := net.SplitHostPort(string(last))
	l, err := net.Listen("tcp", net.JoinHostPort("127.0.0.1", port))
	if err != nil {
		if l, err = net.Listen("tcp", anyLoopbackPort); err != nil {
			return err
		}
	}
	defer l.Close()
	if err := os.WriteFile(file, []byte(l.Addr().String()), 0o600); err != nil {
		return err
	}
	fmt.Fprintln(out, relayReady+l.Addr().String())
	go newRelay(daemon, proxy, io.Discard).serve(ctx, l)
	for sleep(ctx, time.Second) == nil {
		if _, err := os.Stat(file); errors.Is(err, os.ErrNotExist) {
			break
		}
	}
	return nil
}
