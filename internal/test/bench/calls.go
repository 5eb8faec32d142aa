//go:build linux

package main

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"
)

// callsSuite times what a script waits for: a call from a new process, `ratelord run`, and a clone.
func (b *bench) callsSuite() error {
	if err := b.oneShotCalls(); err != nil {
		return err
	}
	nodes, err := b.startBuilds()
	if err != nil {
		return err
	}
	if err := b.runCommand(nodes); err != nil {
		return err
	}
	return b.tunnel(nodes)
}

func millis(since time.Time) float64 { return time.Since(since).Seconds() * 1e3 }

func (b *bench) oneShotCalls() error {
	afar, err := listenAfar(b.upstream)
	if err != nil {
		return err
	}
	defer afar.Close()
	n, err := b.startNode("one-shot", "", "--connect-to", afar.Addr().String())
	if err != nil {
		return err
	}
	defer n.stop(syscall.SIGTERM)
	// call is as from gh or curl: a new connection and a full handshake.
	call := func(proxy *process, method string) (float64, error) {
		client := b.newClient(proxy, false)
		defer client.CloseIdleConnections()
		if proxy == nil {
			client.Transport.(*http.Transport).DialContext = dialOnly(afar.Addr().String())
		}
		req, err := b.newRead(b.ctx, host, "script", 0)
		if method == http.MethodPost {
			req, err = newRequest(b.ctx, method, "https://"+host+"/repos/acme/r/issues", "script", 0,
				strings.NewReader(fmt.Sprintf(`{"title":"%d"}`, b.serial.Add(1))))
		}
		if err != nil {
			return 0, err
		}
		began := time.Now()
		_, err = fetch(client, req)
		return millis(began), err
	}
	if _, err := call(n.process, http.MethodGet); err != nil { // the daemon learns the token's owner
		return err
	}
	var rows []string
	for _, pause := range []time.Duration{0, b.pause} {
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			calls := 3 * b.rounds
			if pause > 0 {
				calls = min(3, b.rounds)
			}
			var direct, proxied series
			for range calls {
				time.Sleep(pause)
				alone, err := call(nil, method)
				if err != nil {
					return err
				}
				through, err := call(n.process, method)
				if err != nil {
					return err
				}
				direct, proxied = append(direct, alone), append(proxied, through)
			}
			times := proxied.against(direct, ratio)
			rows = append(rows, fmt.Sprintf("%s | %v | %d | %v | %v | %.2f× | %s", method, pause, calls, direct,
				proxied, times, target("at most 0.37×", times < 0.375)))
		}
	}
	fmt.Fprintf(b.out, "Each call on a new connection, with the upstream %v away; medians.\n\n", roundTrip)
	b.table("Call | Pause before it | Calls | Direct ms (range) | Through ratelord | Against direct | Target | Met",
		rows...)
	return nil
}

// runCommand takes this build's node, and then those beside it.
func (b *bench) runCommand(nodes []*node) error {
	times := make([]series, len(nodes))
	for round := range 1 + 3*b.rounds {
		for i, n := range nodes {
			cmd := exec.CommandContext(b.ctx, n.binary, "run", "--data-dir", n.dataDir, "--", "/bin/true")
			// Were the daemon gone, the one that `run` starts must not reach GitHub either.
			cmd.Env = []string{"HOME=" + b.dir, "PATH=" + os.Getenv("PATH"), "RATELORD_CONNECT_TO=" + b.upstream}
			began := time.Now()
			if out, err := cmd.CombinedOutput(); err != nil {
				return fmt.Errorf("%s run: %w: %s", n.name, err, out)
			}
			if round > 0 { // the first writes the bundle of certificates
				times[i] = append(times[i], millis(began))
			}
		}
	}
	var rows []string
	for i, n := range nodes {
		verdict := noTarget
		if i == 0 {
			verdict = target("at most 29 ms", times[i].median() <= 29)
		}
		rows = append(rows, fmt.Sprintf("`%s run -- true` | %v | %.2f× | %s", n.name, times[i],
			times[i].against(times[0], ratio), verdict))
	}
	b.table("Command, with the daemon up | Median ms (range) | Against the first | Target | Met", rows...)
	return nil
}

func (b *bench) tunnel(nodes []*node) error {
	direct := b.newSubject("direct")
	subjects, cpu := []*subject{direct}, map[*subject]series{}
	for _, n := range nodes {
		subjects = append(subjects, b.newSubject(n.name, n.process))
	}
	subjects[1].most = 1.25
	took, err := b.interleave(subjects, func(s *subject) (float64, error) {
		before, err := cpuTime(s.proxies)
		if err != nil {
			return 0, err
		}
		took, err := b.clone(s)
		if err != nil {
			return 0, err
		}
		after, err := cpuTime(s.proxies)
		cpu[s] = append(cpu[s], micros(after-before)/1e3)
		return took, err
	})
	if err != nil {
		return err
	}
	var rows []string
	for _, s := range subjects {
		times := took[s].against(took[direct], ratio)
		rows = append(rows,
			fmt.Sprintf("%s | %v | %.0f | %.2f× | %s", s.name, took[s], cpu[s].median(), times, s.verdict(times)))
	}
	b.table(fmt.Sprintf("%d MiB over TLS through a tunnel, as for git | Median ms (range) | The proxy's CPU ms | "+
		"Against direct | Target | Met", b.pack/mib), rows...)
	return nil
}

// clone gives the milliseconds of one download on a new connection.
func (b *bench) clone(s *subject) (float64, error) {
	defer s.clients[0].CloseIdleConnections()
	req, err := http.NewRequestWithContext(b.ctx, http.MethodGet,
		fmt.Sprint("https://", gitHost, packPath, "?", b.pack), nil)
	if err != nil {
		return 0, err
	}
	began := time.Now()
	res, err := s.clients[0].Do(req)
	if err != nil {
		return 0, err
	}
	defer res.Body.Close()
	if got, err := io.Copy(io.Discard, res.Body); err != nil || got != b.pack {
		return 0, fmt.Errorf("%s: %s with %d of %d bytes (%v)", s.name, res.Status, got, b.pack, err) //nolint:errorlint // it may be nil
	}
	return millis(began), nil
}
