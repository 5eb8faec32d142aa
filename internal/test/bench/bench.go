//go:build linux

package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/ratelord/ratelord/certs"
)

const (
	host      = "api.github.com"
	modelHost = "api.anthropic.com"
	gitHost   = "github.com" // which is not governed
	clients   = 32
	mib       = 1 << 20
)

// A bench is what the suites share.
type bench struct {
	options
	ctx context.Context
	out io.Writer
	dir string

	// One throwaway CA signs for the upstream and for every proxy.
	authority *certs.Authority
	roots     *x509.CertPool
	policy    string

	upstream  string
	processes []*process
	// serial makes each URL distinct, so that nothing is cached or coalesced.
	serial atomic.Int64
}

func openAuthority(dir string) (*certs.Authority, *x509.CertPool, error) {
	authority, err := certs.Open(dir, []string{host, modelHost, gitHost, "localhost"})
	if err != nil {
		return nil, nil, err
	}
	roots := x509.NewCertPool()
	roots.AddCert(authority.Certificate())
	return authority, roots, nil
}

func newBench(ctx context.Context, o options, out io.Writer) (_ *bench, err error) {
	policy, err := os.ReadFile(o.policies)
	if err != nil {
		return nil, fmt.Errorf("%w; run from the repository's root, or give -policies", err)
	}
	b := &bench{options: o, ctx: ctx, out: out, policy: "secondary: {enabled: false}\n" + string(policy) + "\n"}
	if b.dir, err = os.MkdirTemp("", "bench"); err != nil {
		return nil, err
	}
	b.authority, b.roots, err = openAuthority(b.caDir())
	if err == nil && o.binary == "" {
		err = b.build()
	}
	if err != nil {
		os.RemoveAll(b.dir)
		return nil, err
	}
	return b, nil
}

func (b *bench) caDir() string { return filepath.Join(b.dir, "ca") }

// build compiles as a release does.
func (b *bench) build() error {
	b.binary = filepath.Join(b.dir, "ratelord")
	cmd := exec.CommandContext(b.ctx, "go", "build", "-trimpath", "-ldflags", "-s -w", "-o", b.binary,
		"github.com/ratelord/ratelord")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build ratelord: %w\n%s", err, out)
	}
	return nil
}

// runSuite gives a suite a fresh upstream, and stops all that it starts.
func (b *bench) runSuite(name string) error {
	defer b.stopFrom(0)
	load, _ := os.ReadFile("/proc/loadavg") // only a hint of how far to trust the figures
	fmt.Fprintf(b.out, "## %s\n\n%s, %d cores, load %.4s at the start.\n\n", name, runtime.Version(),
		runtime.NumCPU(), load)
	upstream, err := b.startRole("upstream")
	if err == nil {
		b.upstream = upstream.address
		err = suites[name](b)
	}
	if err != nil {
		return cmp.Or(context.Cause(b.ctx), fmt.Errorf("%w%s", err, b.lastWords()))
	}
	return nil
}

// stopFrom stops the processes from the given one on, newest first.
func (b *bench) stopFrom(first int) {
	for _, p := range slices.Backward(b.processes[first:]) {
		p.stop(syscall.SIGTERM)
	}
	b.processes = b.processes[:first]
}

// installed says so in the output if the program is missing.
func (b *bench) installed(program string) bool {
	_, err := exec.LookPath(program)
	if err != nil {
		fmt.Fprintf(b.out, "Not measured: %s is not in PATH.\n\n", program)
	}
	return err == nil
}

// table prints Markdown. Each row has its cells joined by " | ".
func (b *bench) table(head string, rows ...string) {
	rule := "---" + strings.Repeat(" | ---", strings.Count(head, "|"))
	fmt.Fprintf(b.out, "| %s |\n\n", strings.Join(append([]string{head, rule}, rows...), " |\n| "))
}

// target gives a row's last two cells.
func target(text string, met bool) string {
	if met {
		return text + " | yes"
	}
	return text + " | **no**"
}

const noTarget = "- | -"
