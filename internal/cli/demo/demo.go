// Package demo plays a runaway crawler and a release job against the stand-in, without and then with the real daemon.
package demo

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/ratelord/ratelord/internal/daemon"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	// unitsPerSecond sizes the quota to the window, so that any window tells the same story.
	unitsPerSecond = 20
	latency        = 40 * time.Millisecond

	// Each round spends the quota of an owner of its own, so that both start full.
	ungovernedOwner, governedOwner = "without", "demo"
)

// A Demo is a stand-in and a daemon in front of it, on free loopback ports and in a temporary directory.
type Demo struct {
	window time.Duration
	dir    string
	github *standin.Server
	daemon *daemon.Daemon

	proxy, dashboard string
	roots            *x509.CertPool
}

// Start sets the stage for a quota that lasts one window, in whole seconds. Close is then due.
func Start(version string, policies []byte, window time.Duration) (*Demo, error) {
	dir, err := os.MkdirTemp("", "ratelord-demo-")
	if err != nil {
		return nil, err
	}
	d := &Demo{window: window, dir: dir}
	if err := d.start(version, policies); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func (d *Demo) start(version string, policies []byte) (err error) {
	d.github, err = standin.Start(standin.Options{
		Quotas: map[string]standin.Quota{"core": {Limit: d.quota(), Window: d.window}}, Latency: latency,
		Hosts: []string{modelHost},
	})
	if err != nil {
		return err
	}
	d.serveModel()
	upstreamCA := filepath.Join(d.dir, "standin.pem")
	if err := os.WriteFile(upstreamCA, d.github.CertPEM(), 0o600); err != nil {
		return err
	}
	hosts, err := provider.ParseHosts([]string{host, modelHost})
	if err != nil {
		return err
	}
	d.daemon, err = daemon.Start(daemon.Config{
		Version: version, Logger: slog.New(slog.DiscardHandler), DataDir: d.dir, DefaultPolicies: policies,
		Listen: "127.0.0.1:0", Admin: "127.0.0.1:0", Hosts: hosts, RetainBytes: 64 << 20,
		ConnectTo: d.github.Addr(), UpstreamCA: upstreamCA, UpstreamTimeout: 45 * time.Second,
		Program: "ratelord --data-dir " + text.ShellWord(d.dir),
	})
	if err != nil {
		return err
	}
	status := d.daemon.Status(false, false)
	d.proxy, d.dashboard = status.Listen, "http://"+status.Admin
	ca, err := os.ReadFile(filepath.Join(d.dir, "ca.pem"))
	d.roots = x509.NewCertPool()
	d.roots.AppendCertsFromPEM(ca)
	return err
}

// Close stops everything and removes the directory.
func (d *Demo) Close() {
	if d.daemon != nil {
		d.daemon.Stop()
		_ = d.daemon.Wait(context.Background()) // a failed listener has already failed the requests
	}
	if d.github != nil {
		d.github.Close()
	}
	os.RemoveAll(d.dir)
}

// Result is what the rounds measured.
type Result struct {
	Quota         int      `json:"quota"`
	WindowSeconds float64  `json:"window_seconds"`
	Without       Tally    `json:"without"`
	With          Tally    `json:"with"`
	Model         Spending `json:"model"`
}

// Play runs a window without the daemon, a window with it, and a coding agent with a budget.
func (d *Demo) Play(ctx context.Context, n *Narrator) (r Result, err error) {
	r = Result{Quota: d.quota(), WindowSeconds: d.window.Seconds()}
	n.introduce(d)
	n.announce("1. Without ratelord")
	if r.Without, err = d.round(ctx, ungovernedOwner, d.direct, n.progress); err != nil {
		return r, err
	}
	n.announce("2. With ratelord and its default policy")
	if r.With, err = d.round(ctx, governedOwner, d.throughProxy, n.progress); err != nil {
		return r, err
	}
	if r.Model, err = d.overspend(ctx); err == nil {
		n.tellSpending(r.Model)
	}
	return r, err
}

// Repeat plays governed windows until ctx ends, to keep the dashboard alive.
func (d *Demo) Repeat(ctx context.Context, n *Narrator) error {
	n.invite(d)
	for {
		if _, err := d.round(ctx, governedOwner, d.throughProxy, func(moment) {}); err != nil {
			return err
		}
	}
}

func (d *Demo) quota() int { return unitsPerSecond * int(d.window.Seconds()) }

func (d *Demo) direct(string) *http.Transport { return d.github.Transport() }

func (d *Demo) throughProxy(attribution string) *http.Transport {
	return &http.Transport{
		Proxy: http.ProxyURL(&url.URL{Scheme: "http", User: url.UserPassword(attribution, "demo"),
			Host: d.proxy}),
		TLSClientConfig:     &tls.Config{RootCAs: d.roots},
		MaxIdleConnsPerHost: crawlers,
	}
}
