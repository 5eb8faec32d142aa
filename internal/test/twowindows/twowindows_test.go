package twowindows_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/daemon"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
	"github.com/ratelord/ratelord/internal/test/twowindows"
)

// host is a name in httptest's certificate.
const host = "example.com"

type window struct {
	limit, used int
	length      time.Duration
	reset       time.Time
}

// A limiter is the provider's side. It counts each call in all its windows.
type limiter struct {
	mu      sync.Mutex
	windows map[string]*window
	refused int
}

func (l *limiter) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	l.mu.Lock()
	defer l.mu.Unlock()
	status := http.StatusOK
	for name, win := range l.windows {
		if now := time.Now(); now.After(win.reset) {
			win.used, win.reset = 0, now.Truncate(time.Second).Add(win.length)
		}
		win.used++
		if win.used > win.limit {
			status = http.StatusTooManyRequests
			l.refused++
		}
		w.Header().Set(name, fmt.Sprint(win.limit, max(0, win.limit-win.used), win.reset.Unix()))
	}
	w.WriteHeader(status)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// start returns a daemon in front of the limiter, and a client of that daemon.
func start(t *testing.T, l *limiter) (*daemon.Daemon, *http.Client) {
	upstream := httptest.NewTLSServer(l)
	t.Cleanup(upstream.Close)
	dir := must(os.MkdirTemp("", "ratelord")) // t.TempDir's name is too long for a socket
	t.Cleanup(func() { os.RemoveAll(dir) })
	upstreamCA := filepath.Join(dir, "upstream.pem")
	must(0, os.WriteFile(upstreamCA, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: upstream.Certificate().Raw}), 0o600))
	d := must(daemon.Start(daemon.Config{
		Logger: slog.New(slog.DiscardHandler), DataDir: dir, CADir: dir, Listen: "127.0.0.1:0", Admin: "127.0.0.1:0",
		Hosts:     must(provider.ParseHosts([]string{host + "=twowindows"})),
		ConnectTo: upstream.Listener.Addr().String(), UpstreamCA: upstreamCA, UpstreamTimeout: time.Minute,
		Policies: api.DefaultPolicy, DefaultPolicies: []byte(testenv.NoRules),
	}))
	t.Cleanup(func() {
		d.Stop()
		must(0, d.Wait(context.Background()))
	})
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(filepath.Join(dir, "ca.pem"))))
	return d, &http.Client{Transport: &http.Transport{
		Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: d.Status(false, false).Listen}), TLSClientConfig: &tls.Config{RootCAs: roots},
	}}
}

func TestBothWindowsAreKept(t *testing.T) {
	l := &limiter{windows: map[string]*window{
		twowindows.Burst: {limit: 3, length: 3 * time.Second},
		twowindows.Daily: {limit: 5, length: 24 * time.Hour},
	}}
	d, client := start(t, l)
	replies := make([]testenv.Reply, 5)
	call := func() testenv.Reply {
		return testenv.Send(t.Context(), client, "GET", "https://"+host+"/", "", "X-Key: k")
	}
	var calls sync.WaitGroup
	for i := range replies {
		calls.Go(func() { replies[i] = call() })
	}
	calls.Wait()
	for _, r := range replies {
		if r.Status != http.StatusOK {
			t.Fatalf("a call that only had to wait for the short window got %v", r)
		}
	}
	if r := call(); r.Status != http.StatusTooManyRequests || r.Body != "daily is used up" {
		t.Errorf("a call past the long window got %v", r)
	}
	if l.refused > 0 {
		t.Errorf("the provider refused %d calls", l.refused)
	}
	var shown []string
	for _, p := range d.Status(false, false).Pools {
		shown = append(shown, fmt.Sprint(p.Resource, " ", p.Limit, " ", len(p.Agents)))
	}
	if want := "[burst 3 1 daily 5 1]"; fmt.Sprint(shown) != want {
		t.Errorf("status has the pools, limits and numbers of spenders %v; want %s", shown, want)
	}
}
