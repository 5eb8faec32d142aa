package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/ratelord/ratelord/internal/util/atomicfile"
	"github.com/ratelord/ratelord/ledger"
)

// prepareDataDir makes the directory private, since its sockets give whoever can reach them full control.
func prepareDataDir(dir string) error {
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		var probe *os.File
		if probe, err = os.CreateTemp(dir, ".probe"); err == nil {
			probe.Close()
			err = os.Remove(probe.Name())
		} else if !errors.Is(err, fs.ErrPermission) && !strings.Contains(err.Error(), "read-only") {
			err = nil // a full disk is for the ledger to report, and to recover from
		}
	}
	if err != nil {
		return fmt.Errorf("the data directory %s is not writable (%w); fix its owner and mode, or choose "+
			"another with --data-dir", dir, err)
	}
	// The keys and sockets have their own modes too. A sticky directory, such as /tmp, is other people's as well.
	if info, err := os.Stat(dir); err == nil && info.Mode()&fs.ModeSticky == 0 {
		_ = os.Chmod(dir, 0o700) // a mounted volume may belong to someone else
	}
	return nil
}

// watchDataDir runs until ctx ends. It makes a deleted socket again, unless the CA has gone too. Then no command could
// find or trust this daemon, so it stops and frees its ports for the next.
func watchDataDir(ctx context.Context, dir string, stop func(error), sockets ...net.Listener) {
	ticker := time.NewTicker(500 * time.Millisecond)
	defer ticker.Stop()
	caPath := filepath.Join(dir, "ca.pem")
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		for _, listener := range sockets {
			socket := listener.(*socketListener)
			if socket.present() {
				continue
			}
			_, err := os.Lstat(caPath)
			if err == nil {
				err = socket.rebind()
			}
			if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.EADDRINUSE) {
				stop(fmt.Errorf("the data directory %s was deleted or replaced, so the daemon has "+
					"stopped; start it again", dir))
				return
			}
		}
	}
}

func explainLedger(dir string, err error) error {
	if errors.Is(err, ledger.ErrInUse) {
		return fmt.Errorf("the data directory %s is %w; stop that one with `ratelord stop`, or choose "+
			"another with --data-dir", dir, ledger.ErrInUse)
	}
	return err
}

func (c *Config) caDir() string { return filepath.Clean(cmp.Or(c.CADir, c.DataDir)) }

// linkAuthority links a CA from --ca-dir into the data directory, where every command looks for it.
func linkAuthority(c *Config) error {
	if c.caDir() == filepath.Clean(c.DataDir) {
		return nil
	}
	for _, file := range []string{"ca.pem", "ca-key.pem"} {
		link := filepath.Join(c.DataDir, file)
		if info, err := os.Lstat(link); err == nil && info.Mode().IsRegular() {
			return fmt.Errorf("%s has a CA of its own; move ca.pem and ca-key.pem out of it, or leave out --ca-dir",
				c.DataDir)
		}
		os.Remove(link)
		target, err := filepath.Abs(filepath.Join(c.CADir, file))
		if err == nil {
			err = os.Symlink(target, link)
		}
		if err != nil {
			return fmt.Errorf("linking the CA into the data directory: %w; copy its two files there "+
				"instead of using --ca-dir", err)
		}
	}
	return nil
}

// nodeID adds a lasting random suffix to the node's name: two nodes with one id would overwrite each other's leases.
func nodeID(c *Config) (string, error) {
	path := filepath.Join(c.DataDir, "node")
	suffix, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		suffix = []byte(strings.ToLower(rand.Text()[:6]))
		err = atomicfile.Write(path, suffix, 0o600)
	}
	name := c.Node
	if name == "" && err == nil {
		name, err = os.Hostname()
	}
	return name + "-" + strings.TrimSpace(string(suffix)), err
}
