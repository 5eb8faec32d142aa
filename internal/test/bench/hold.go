//go:build linux

package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"
)

const holdPolicy = `  - id: hold
    rules:
      - {name: hold, condition: "agent.id == 'held'", action: shape, params: {wait_seconds: %g}}
`

const (
	// streams is how many requests share an HTTP/2 connection.
	streams     = 100
	mostHolding = 354 // MiB
)

func (b *bench) holdSuite() error {
	var files syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files); err != nil {
		return err
	}
	var rows []string
	for _, h2 := range []bool{false, true} {
		if need := uint64(b.held) + 500; !h2 && files.Max < need {
			fmt.Fprintf(b.out, "Not measured: HTTP/1.1 needs %d open files, and `ulimit -Hn` is %d.\n\n", need,
				files.Max)
			continue
		}
		row, err := b.hold(h2)
		if err != nil {
			return err
		}
		rows = append(rows, row)
	}
	b.table("Clients | Connections | Held at once | Served | Peak resident MiB | KiB per request | Target | Met",
		rows...)
	return b.relay()
}

func (b *bench) hold(h2 bool) (row string, err error) {
	protocol, name, connections := "HTTP/1.1", "hold-h1", b.held
	if h2 {
		protocol = "HTTP/2"
		name = "hold-h2"
		connections = (b.held + streams - 1) / streams
	}
	n, err := b.startNode(name, fmt.Sprintf(holdPolicy, b.wait.Seconds()))
	if err != nil {
		return "", err
	}
	defer n.stop(syscall.SIGTERM)
	idle, _, err := n.memory()
	if err != nil {
		return "", err
	}
	// Connections are opened beforehand, or the first hold would end before the last handshake.
	s, callers := b.newSubject(protocol), make([]*http.Client, connections)
	for i := range callers {
		callers[i] = b.newClient(n.process, h2)
		defer callers[i].CloseIdleConnections()
	}
	if err := b.share(connections,
		func(ctx context.Context, _, i int) error { return b.get(ctx, s, callers[i], i) }); err != nil {
		return "", err
	}

	var group errgroup.Group
	var served atomic.Int64
	for i := range b.held {
		req, err := b.newRead(b.ctx, host, "held", 0)
		if err != nil {
			return "", err
		}
		req.Header.Set("X-Ratelord-Max-Wait", fmt.Sprint((b.wait + patience).Seconds()))
		group.Go(func() error {
			_, err := fetch(callers[i%connections], req)
			if err == nil {
				served.Add(1)
			}
			return err
		})
	}
	done := make(chan error, 1)
	go func() { done <- group.Wait() }()
	most, err := b.mostHeld(n, done)
	if err != nil {
		return "", err
	}
	_, peak, err := n.memory()
	return fmt.Sprintf("%s | %d | %d | %d | %.0f | %.0f | %s", protocol, connections, most, served.Load(), peak,
		(peak-idle)*1024/float64(b.held),
		target(fmt.Sprintf("%d held and served, in %d MiB", b.held, mostHolding), most == b.held &&
			served.Load() == int64(b.held) && peak <= mostHolding)), err
}

// mostHeld watches the daemon's own count until the requests are done.
func (b *bench) mostHeld(n *node, done <-chan error) (most int, err error) {
	for {
		select {
		case failure := <-done:
			if failure != nil {
				fmt.Fprintf(b.out, "The first failure of %s: %v\n\n", n.name, failure)
			}
			return most, nil
		case <-time.After(b.wait / 20):
		}
		status, err := b.status(n)
		if err != nil {
			return 0, err
		}
		for _, pool := range status.Pools {
			most = max(most, pool.Held)
		}
	}
}

func (b *bench) relay() error {
	want, err := digest(noise(b.body))
	if err != nil {
		return err
	}
	var rows []string
	for _, way := range []struct {
		name, method, path string
		body               io.Reader
	}{
		{"upload", http.MethodPost, uploadPath, noise(b.body)},
		{"download", http.MethodGet, fmt.Sprint(downloadPath, "?", b.body), nil},
	} {
		n, err := b.startNode(way.name, "")
		if err != nil {
			return err
		}
		req, err := newRequest(b.ctx, way.method, "https://"+host+way.path, "relay", 0, way.body)
		if err != nil {
			return err
		}
		if way.body != nil {
			req.ContentLength = b.body
		}
		began := time.Now()
		got, err := arrived(b.newClient(n.process, false), req)
		rate := float64(b.body) / 1e6 / time.Since(began).Seconds()
		_, peak, memoryErr := n.memory()
		if err := cmp.Or(err, memoryErr); err != nil {
			return fmt.Errorf("%s: %w", way.name, err)
		}
		if got != want {
			return fmt.Errorf("the %s was changed: SHA-256 %s was sent, and %.100s arrived", way.name, want, got)
		}
		rows = append(rows,
			fmt.Sprintf("%s | %d | equal | %.0f | %.0f | %s", way.name, b.body, rate, peak, residentTarget(peak)))
	}
	b.table("Relay | Bytes | SHA-256 | MB/s | Peak resident MiB | Target | Met", rows...)
	return nil
}

// arrived gives the digest of what reached the far end: the upstream's word on an upload, or that of a download.
func arrived(client *http.Client, req *http.Request) (string, error) {
	res, err := client.Do(req)
	if err != nil {
		return "", err
	}
	defer res.Body.Close()
	if req.Body == nil && res.StatusCode == http.StatusOK {
		return digest(res.Body)
	}
	var text strings.Builder
	if _, err = io.Copy(&text, res.Body); res.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %.300s", res.Status, &text)
	}
	return text.String(), err
}
