//go:build linux

package main

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/daemon/adminclient"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// A node is a ratelord daemon.
type node struct {
	*process
	binary, dataDir string
	admin           *adminclient.Client
}

// startNode runs ratelord on a new data directory, with more policies after those of the file.
func (b *bench) startNode(name, policies string, flags ...string) (*node, error) {
	return b.startBinary(b.binary, name, policies, flags...)
}

// startBuilds runs the build that is measured, and then each of those beside it.
func (b *bench) startBuilds(flags ...string) (nodes []*node, err error) {
	for _, binary := range append([]string{b.binary}, b.beside...) {
		n, err := b.startBinary(binary, filepath.Base(binary), "", flags...)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, n)
	}
	return nodes, nil
}

func (b *bench) startBinary(binary, name, policies string, flags ...string) (*node, error) {
	dir, err := os.MkdirTemp(b.dir, "node")
	if err != nil {
		return nil, err
	}
	if err := writeFiles(dir, map[string]string{"policies.yaml": b.policy + policies}); err != nil {
		return nil, err
	}
	n := &node{binary: binary, dataDir: dir, admin: adminclient.New(dir)}
	return n, b.serve(n, name, flags...)
}

// serve starts the node's process, and returns once /healthz says that it is ready.
func (b *bench) serve(n *node, name string, flags ...string) error {
	address, err := freeAddress()
	if err != nil {
		return err
	}
	args := append([]string{"serve", "--listen", address, "--admin", "127.0.0.1:0", "--connect-to", b.upstream,
		"--data-dir", n.dataDir, "--policies", filepath.Join(n.dataDir, "policies.yaml"),
		"--ca-dir", b.caDir(), "--upstream-ca", certs.Path(b.caDir())}, flags...)
	n.process, err = b.start(name, address, exec.Command(n.binary, args...))
	if err != nil {
		return err
	}
	return n.await(b.ctx, func() error { return n.admin.Call(b.ctx, http.MethodGet, "/healthz", nil, nil) })
}

func (b *bench) status(n *node) (status api.Status, err error) {
	err = n.admin.Call(b.ctx, http.MethodGet, "/status", nil, &status)
	return status, err
}
