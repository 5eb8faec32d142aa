//go:build linux

package main

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os/exec"

	"github.com/elazarl/goproxy"

	"github.com/ratelord/ratelord/certs"
)

// roleVar makes this program one of its own servers.
const roleVar = "RATELORD_BENCH_ROLE"

func roleCommand(role string, args ...string) *exec.Cmd {
	cmd := exec.Command("/proc/self/exe", args...)
	cmd.Args[0], cmd.Env = "bench-"+role, []string{roleVar + "=" + role}
	return cmd
}

func (b *bench) startRole(role string) (*process, error) {
	address, err := freeAddress()
	if err != nil {
		return nil, err
	}
	return b.start(role, address, roleCommand(role, address, b.caDir(), b.upstream))
}

func play(role string, args []string) error {
	switch {
	case role == "upstream" && len(args) == 3:
		return serveUpstream(args[0], args[1])
	case role == "baseline" && len(args) == 3:
		return serveBaseline(args[0], args[1], args[2])
	}
	return fmt.Errorf("%s is for this program's own use; unset it", roleVar)
}

// serveBaseline is goproxy's own interception, tuned, which decides and records nothing.
func serveBaseline(address, caDir, upstream string) error {
	authority, roots, err := openAuthority(caDir)
	if err != nil {
		return err
	}
	config := serverConfig(authority)
	intercept := &goproxy.ConnectAction{
		Action:    goproxy.ConnectMitm,
		TLSConfig: func(string, *goproxy.ProxyCtx) (*tls.Config, error) { return config, nil },
	}
	proxy := goproxy.NewProxyHttpServer()
	proxy.ConnectDial, proxy.KeepAcceptEncoding = nil, true
	proxy.Tr = &http.Transport{
		DialContext:         dialOnly(upstream),
		TLSClientConfig:     &tls.Config{RootCAs: roots},
		MaxIdleConnsPerHost: 256,
		DisableCompression:  true,
	}
	proxy.OnRequest().HandleConnectFunc(func(host string, _ *goproxy.ProxyCtx) (*goproxy.ConnectAction, string) {
		return intercept, host
	})
	return http.ListenAndServe(address, proxy)
}

func serverConfig(authority *certs.Authority) *tls.Config {
	return &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		return authority.Leaf(hello.ServerName)
	}}
}

func dialOnly(address string) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", address)
	}
}
