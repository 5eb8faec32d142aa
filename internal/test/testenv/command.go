package testenv

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"
)

// A Result is how a command ended.
type Result struct {
	Code           int
	Stdout, Stderr string
}

func (r Result) String() string {
	return fmt.Sprintf("exit code %d\nstdout: %s\nstderr: %s", r.Code, r.Stdout, r.Stderr)
}

// Run runs ratelord with these arguments, against this daemon.
func (d *Daemon) Run(args ...string) Result {
	d.t.Helper()
	return d.Exec(d.Command(Binary(d.t), args...))
}

// MustRun is Run for a command that should succeed. It returns the standard output.
func (d *Daemon) MustRun(args ...string) string {
	d.t.Helper()
	result := d.Run(args...)
	if result.Code != 0 {
		d.t.Fatalf("ratelord %q: %v", args, result)
	}
	return result.Stdout
}

// Command prepares any program to run in the daemon's environment, with more variables or streams for the caller to
// add.
func (d *Daemon) Command(program string, args ...string) *exec.Cmd {
	return d.LongCommand(4*patience, program, args...)
}

// LongCommand is Command for a program that may run for so long.
func (d *Daemon) LongCommand(limit time.Duration, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(d.t.Context(), limit)
	d.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env, cmd.WaitDelay = slices.Clone(d.env), 5*time.Second
	return cmd
}

// Exec runs a Command to its end.
func (d *Daemon) Exec(cmd *exec.Cmd) Result {
	d.t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil || cmd.ProcessState.Success() {
		d.check(err)
	}
	return Result{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}
