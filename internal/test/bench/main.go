//go:build linux

// Command bench measures what ratelord costs, on Linux and over loopback only. Run it from the repository's root.
// This process is the client; the upstream and each proxy are processes of their own.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"
)

type options struct {
	binary, policies           string
	beside                     []string
	rounds, requests           int
	crowd, waiting, soak, held int
	body, pack                 int64
	wait, pause, span, timeout time.Duration
}

var (
	suiteNames = []string{"cpu", "model", "calls", "scale", "soak", "hold", "fleet"}
	suites     = map[string]func(*bench) error{
		"cpu":   (*bench).cpuSuite,
		"model": (*bench).modelSuite,
		"calls": (*bench).callsSuite,
		"scale": (*bench).scaleSuite,
		"soak":  (*bench).soakSuite,
		"hold":  (*bench).holdSuite,
		"fleet": (*bench).fleetSuite,
	}
)

func main() {
	var err error
	if role := os.Getenv(roleVar); role != "" {
		err = play(role, os.Args[1:])
	} else {
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP,
			syscall.SIGPIPE)
		err = run(ctx, os.Args[1:], os.Stdout)
		stop()
	}
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// run fails only if it cannot measure. A missed target is a result, since a busy machine can cause one.
func run(ctx context.Context, args []string, out io.Writer) error {
	o, names, err := parse(args)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, o.timeout, fmt.Errorf("not done in %v; raise -timeout", o.timeout))
	defer cancel()
	b, err := newBench(ctx, o, out)
	if err != nil {
		return err
	}
	defer os.RemoveAll(b.dir)
	for _, name := range names {
		if err := b.runSuite(name); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

func parse(args []string) (o options, names []string, err error) {
	f := flag.NewFlagSet("bench", flag.ContinueOnError)
	f.Usage = func() {
		fmt.Fprintln(f.Output(), "Usage: go run ./internal/test/bench [flags] [suite]...")
		fmt.Fprintln(f.Output(), "The suites are", suiteNames, "or all; the default is the first two.")
		f.PrintDefaults()
	}
	f.StringVar(&o.binary, "binary", "", "ratelord `file` to measure, in place of a build of this checkout")
	f.Func("beside", "cpu, model, calls: another ratelord `file` to measure too; repeatable", func(file string) error {
		o.beside = append(o.beside, file)
		return nil
	})
	f.StringVar(&o.policies, "policies", "policies.yaml", "policy `file`, which must end with its policies section")
	f.IntVar(&o.rounds, "rounds", 7, "rounds of each comparison")
	f.IntVar(&o.requests, "requests", 10_000, "requests in a round")
	f.DurationVar(&o.pause, "pause", 4*time.Second, "calls: the time between calls in the slower script")
	f.Int64Var(&o.pack, "pack", 512*mib, "calls: `bytes` through the tunnel")
	f.IntVar(&o.waiting, "waiting", 2000, "scale: agents held on another pool")
	f.IntVar(&o.crowd, "crowd", 1000, "scale: how many agents, and how many pools")
	f.IntVar(&o.soak, "soak", 2_000_000, "soak: requests")
	f.IntVar(&o.held, "held", 10_000, "hold: requests held at once")
	f.DurationVar(&o.wait, "wait", 10*time.Second, "hold: how long each is held; all must be sent within it")
	f.Int64Var(&o.body, "body", 1e9, "hold: `bytes` relayed each way")
	f.DurationVar(&o.span, "span", 5*time.Second, "fleet: how long Redis is watched for each row")
	f.DurationVar(&o.timeout, "timeout", 45*time.Minute, "limit of the whole run")
	// Flags may follow a suite's name.
	for err = f.Parse(args); err == nil && f.NArg() > 0; err = f.Parse(f.Args()[1:]) {
		if name := f.Arg(0); name != "all" && suites[name] == nil {
			return o, nil, fmt.Errorf("%q is not a suite; choose all, or among %v", name, suiteNames)
		}
		names = append(names, f.Arg(0))
	}
	switch {
	case err != nil:
	case min(o.rounds, o.requests, o.crowd, o.waiting, o.soak, o.held) < 1 || min(o.body, o.pack) < 1 ||
		min(o.wait, o.pause, o.span, o.timeout) <= 0:
		err = errors.New("every count, size and time must be above 0")
	case slices.Contains(names, "all"):
		names = suiteNames
	case names == nil:
		names = suiteNames[:2]
	}
	return o, names, err
}
