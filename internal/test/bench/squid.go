//go:build linux

package main

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
)

// Squid has no --connect-to, so clients name the upstream itself, and the configuration refuses all else.
// It is at its cheapest: a ready P-256 certificate, no cache and no log.
const squidConfig = `http_port %[1]s ssl-bump tls-cert=leaf.pem generate-host-certificates=off
tls_outgoing_options cafile=ca.pem
ssl_bump bump all
hosts_file %[3]s/hosts
acl upstream_name dstdomain -n localhost
acl upstream_port port %[2]s
http_access allow upstream_name upstream_port
http_access deny all
dns_nameservers 127.0.0.1
visible_hostname localhost
pinger_enable off
cache deny all
cache_mem 0 MB
access_log none
cache_log /dev/null
netdb_filename none
pid_filename none
shutdown_lifetime 0 seconds
`

func (b *bench) startSquid() (*subject, error) {
	leaf, err := b.authority.Leaf("localhost")
	if err != nil {
		return nil, err
	}
	key, err := x509.MarshalPKCS8PrivateKey(leaf.PrivateKey)
	if err != nil {
		return nil, err
	}
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	dir := filepath.Join(b.dir, "squid")
	_, port, _ := net.SplitHostPort(b.upstream)
	err = writeFiles(dir, map[string]string{
		"ca.pem":     encode("CERTIFICATE", b.authority.Certificate().Raw),
		"leaf.pem":   encode("CERTIFICATE", leaf.Certificate[0]) + encode("PRIVATE KEY", key),
		"hosts":      "127.0.0.1 localhost\n",
		"squid.conf": fmt.Sprintf(squidConfig, address, port, dir),
	})
	if err != nil {
		return nil, err
	}
	// The service's name keeps its shared memory apart from any other Squid's.
	cmd := exec.Command("squid", "-N", "-d1", "-n", "bench"+strconv.Itoa(os.Getpid()), "-f",
		filepath.Join(dir, "squid.conf"))
	cmd.Dir = dir
	if os.Getuid() == 0 {
		// Squid will not stay root, and a process that changes its own user no longer dies with its parent.
		const nobody = 65534
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		if err := os.Chmod(b.dir, 0o711); err != nil {
			return nil, err
		}
	}
	p, err := b.start("squid", address, cmd)
	if err != nil {
		return nil, err
	}
	s := b.newSubject("Squid with ssl-bump", p)
	s.origin = "localhost:" + port
	return s, nil
}
