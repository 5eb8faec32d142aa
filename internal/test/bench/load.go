//go:build linux

package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// A subject is a setup under load, with the traffic that it gets.
type subject struct {
	name, origin string
	proxies      []*process
	clients      []*http.Client
	// requests is the size of a round. They take turns among this many agents, and tokens of distinct owners.
	requests, agents, owners int
	// most, if set, is the target for its CPU against the first subject's.
	most float64
}

// newSubject spreads the clients evenly over the proxies. With none they go straight to the upstream.
func (b *bench) newSubject(name string, proxies ...*process) *subject {
	s := &subject{name: name, origin: host, proxies: proxies, requests: b.requests, agents: 1, owners: 1}
	for i := range clients {
		var proxy *process
		if len(proxies) > 0 {
			proxy = proxies[i%len(proxies)]
		}
		s.clients = append(s.clients, b.newClient(proxy, false))
	}
	return s
}

// newClient keeps its connection alive, and can dial nothing but the proxy or, without one, the upstream.
func (b *bench) newClient(proxy *process, h2 bool) *http.Client {
	t := &http.Transport{DialContext: dialOnly(b.upstream), TLSClientConfig: &tls.Config{RootCAs: b.roots},
		ForceAttemptHTTP2: h2}
	if proxy != nil {
		t.DialContext = dialOnly(proxy.address)
		t.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: proxy.address})
	}
	return &http.Client{Transport: t}
}

func newRequest(ctx context.Context, method, address, agent string, owner int, body io.Reader) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, method, address, body)
	if err == nil {
		req.Header.Set("Authorization", "Bearer "+token(owner))
		req.Header.Set("Accept", "application/vnd.github+json")
		req.Header.Set("X-Ratelord-Agent", agent)
	}
	return req, err
}

// newRead asks for something that nobody has asked for before.
func (b *bench) newRead(ctx context.Context, origin, agent string, owner int) (*http.Request, error) {
	n := b.serial.Add(1)
	return newRequest(ctx, http.MethodGet, fmt.Sprintf("https://%s/repos/acme/repo-%d/issues/%d", origin, n%20, n),
		agent, owner, nil)
}

// fetch gives the time until the answer's first byte. It fails unless the upstream's answer comes back whole: a refusal
// is cheap, and must not count as speed.
func fetch(client *http.Client, req *http.Request) (firstByte time.Duration, err error) {
	want := answer
	if req.URL.Path == modelPath {
		want = modelAnswer
	}
	began := time.Now()
	res, err := client.Do(req)
	if err != nil {
		return 0, err
	}
	defer res.Body.Close()
	body := make([]byte, len(want)+1)
	n, _ := io.ReadAtLeast(res.Body, body, 1) // a failure leaves the body short
	firstByte = time.Since(began)
	rest, err := io.ReadFull(res.Body, body[n:])
	body = body[:n+rest]
	if res.StatusCode != http.StatusOK || !bytes.Equal(body, want) {
		return 0, fmt.Errorf("not the upstream's answer: %s: %.300s (%w)", res.Status, body, err)
	}
	if client.Transport.(*http.Transport).ForceAttemptHTTP2 && res.ProtoMajor != 2 {
		return 0, fmt.Errorf("asked for HTTP/2 and got %s", res.Proto)
	}
	return firstByte, nil
}

// call sends the subject's request number i.
func (b *bench) call(ctx context.Context, s *subject, client *http.Client, i int) (firstByte time.Duration, err error) {
	var req *http.Request
	if s.origin == modelHost {
		req, err = b.newModelCall(ctx)
	} else {
		req, err = b.newRead(ctx, s.origin, "agent-"+strconv.Itoa(i%s.agents), i%s.owners)
	}
	if err != nil {
		return 0, err
	}
	firstByte, err = fetch(client, req)
	if err != nil {
		return 0, fmt.Errorf("%s: %w", s.name, err)
	}
	return firstByte, nil
}

// get is call for those who do not time it.
func (b *bench) get(ctx context.Context, s *subject, client *http.Client, i int) error {
	_, err := b.call(ctx, s, client, i)
	return err
}

// load sends requests from all the subject's clients at once.
func (b *bench) load(s *subject, requests int) error {
	return b.share(requests,
		func(ctx context.Context, worker, i int) error { return b.get(ctx, s, s.clients[worker], i) })
}

// share has a worker for each client do the jobs, each taking the next when it is free.
func (b *bench) share(jobs int, do func(ctx context.Context, worker, job int) error) error {
	group, ctx := errgroup.WithContext(b.ctx)
	var next atomic.Int64
	next.Store(clients)
	for worker := range clients {
		group.Go(func() error {
			for job := worker; job < jobs; job = int(next.Add(1) - 1) {
				if err := do(ctx, worker, job); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}
