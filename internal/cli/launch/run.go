package launch

import (
	"cmp"
	"context"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/ratelord/ratelord/internal/cli/clientenv"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Job is one command to run through the proxy.
type Job struct {
	Args   []string
	Daemon *adminclient.Client
	// Attribution's Agent defaults to the command's name, and its Run is set by Run.
	Attribution clientenv.Attribution
	// Reserve is the quota, by resource, without which the command does not start.
	Reserve map[string]float64
	// Identity owns that quota. Without one it is that of the token in the environment.
	Identity string

	Stdin          io.Reader
	Stdout, Stderr io.Writer
}

// Run returns the exit code to end with, and what went wrong if the command never started.
func (j Job) Run(ctx context.Context) (int, error) {
	cmd, code, err := findCommand(j.Args)
	if err != nil {
		return code, err
	}
	status, err := FindDaemon(ctx, j.Daemon, j.Stderr)
	if err == nil && j.Attribution.MaxUSD != "" {
		status, err = j.governModels(ctx, status)
	}
	if err != nil {
		return 1, err
	}
	signals, release := catchSignals()
	defer release()

	way := Way{Daemon: j.Daemon, Status: status, Relay: OwnRelay, Notes: j.Stderr}
	if err := way.NameAgent(&j.Attribution, agentName(j.Args[0])); err != nil {
		return 1, err
	}
	// By the daemon's clock, since it compares the id with when each host was added.
	j.Attribution.Run = event.NewID(status.Time, rand.Uint64())
	if len(j.Reserve) > 0 {
		r := &reservation{daemon: j.Daemon, notes: j.Stderr}
		defer r.settle(ctx)
		if code, err := interruptible(ctx, signals,
			func(ctx context.Context) error { return r.obtain(ctx, j, GitHubHosts(status)) }); code != 0 || err != nil {
			return cmp.Or(code, 1), err
		}
		j.Attribution.Run = r.id
	}

	options, err := way.Clients(ctx, j.Attribution)
	if err != nil {
		return 1, err
	}
	if j.Attribution.OwnPort {
		defer closePort(ctx, j.Daemon, j.Attribution)
	}
	vars, err := clientenv.Prepare(options)
	if err != nil {
		return 1, err
	}
	if agentName(j.Args[0]) == "claude" {
		vars = suitClaudeCode(vars, j.Stderr)
	}
	cmd.Env = clientenv.Apply(os.Environ(), vars)
	cmd.Stdin = j.Stdin
	cmd.Stdout = j.Stdout
	cmd.Stderr = j.Stderr
	defer narrate(ctx, newNarrator(j.Daemon, j.Attribution, status), j.Stderr)()
	if j.Daemon.Server == nil {
		defer background(ctx, (&watchdog{daemon: j.Daemon, clients: options, status: status, notes: j.Stderr}).watch)()
	}
	return execute(cmd, signals)
}

// FindDaemon starts a local daemon if there is none, and says so on notes.
func FindDaemon(ctx context.Context, daemon *adminclient.Client, notes io.Writer) (*api.Status, error) {
	if daemon.Server != nil {
		return Status(ctx, daemon)
	}
	status, err := ensureDaemon(ctx, daemon.DataDir, os.Environ(), notes)
	if err == nil && daemon.Secret != "" {
		return Status(ctx, daemon) // which says whose the secret is
	}
	return status, err
}

// GitHubHosts lists the governed hosts that are GitHub's.
func GitHubHosts(status *api.Status) []string {
	return slices.DeleteFunc(slices.Clone(status.Hosts),
		func(host string) bool { return cmp.Or(status.Providers[host], api.GitHub) != api.GitHub })
}

func agentName(command string) string {
	name := strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) || strings.ContainsRune(clientenv.Separators, r) {
			return '-'
		}
		return r
	}, strings.TrimSuffix(filepath.Base(command), ".exe"))
	return strings.ToValidUTF8(name[:min(len(name), clientenv.MaxName)], "")
}
