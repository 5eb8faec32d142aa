//go:build unix

package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

const (
	fewFiles = 128
	// manyClients is more clients than fewFiles has room for.
	manyClients = 2 * fewFiles
	// beforeTimeouts is less than any time-out that would free a connection by itself.
	beforeTimeouts = 25 * time.Second
)

// startWithFewFiles is startRig under `ulimit -n`. The daemon's log is at Path("log").
func startWithFewFiles(t *testing.T, policies string) rig {
	t.Helper()
	t.Parallel()
	r := rig{testenv.New(t, testenv.Options{Policies: policies}), t}
	log, err := os.Create(r.Path("log"))
	r.must(err)
	defer log.Close()
	script := fmt.Sprintf(`ulimit -n %d; exec "$0" serve --connect-to %s`, fewFiles, r.GitHub.Addr())
	serve := r.Command("sh", "-c", script, testenv.Binary(t))
	serve.Stderr = log
	r.must(serve.Start())
	t.Cleanup(func() { _ = serve.Wait() }) // the test's end kills it

	var status api.Status
	r.until("the daemon to answer", func() bool { return r.Call(http.MethodGet, "/status", nil, &status) == nil })
	r.Listen = status.Listen
	r.Admin = status.Admin
	r.Client = r.ClientAs(nil)
	r.Client.Timeout = beforeTimeouts
	return r
}

func TestHeldRunawayLeavesFilesForOthers(t *testing.T) {
	r := startWithFewFiles(t, `
secondary: {enabled: false}
policies:
  - id: slow
    scope: agent:crawler
    type: hard
    rules: [{name: wait, condition: "true", action: shape, params: {wait_seconds: 100}}]
`)
	r.passes(anyPath)
	var runaway sync.WaitGroup
	var refused atomic.Int64
	crawler := r.ClientAs(nil)
	for i := range manyClients {
		runaway.Go(func() {
			path := fmt.Sprint(anyPath, "/issues/", i)
			reply := testenv.Send(t.Context(), crawler, http.MethodGet, path, "", fromAgent("crawler"), "X-Ratelord-Max-Wait: 300")
			if reply.Denied() {
				refused.Add(1)
			}
		})
	}
	r.until("what cannot be held to be refused", func() bool { return refused.Load() >= manyClients-fewFiles/2 })

	r.answered(testenv.Send(t.Context(), r.ClientAs(nil), http.MethodGet, anyPath, "", bearing(standin.Token("bob", 1))), http.StatusOK)
	r.mentions(asJSON(r.Status()), "limit of 128 open files", "ulimit -n")
	r.until("a warning in the log", func() bool { return strings.Contains(r.Log(), "limit of 128 open files") })
	r.MustRun("pause", "crawler")
	runaway.Wait()
	r.equal("requests that got a refusal", refused.Load(), int64(manyClients))
}

func TestSilentConnectionsMakeWay(t *testing.T) {
	for name, open := range map[string]func(r rig) (address, text string){
		"proxy": func(r rig) (string, string) { return r.Listen, "" },
		"tunnel": func(r rig) (string, string) {
			return r.Listen, "CONNECT api.github.com:443 HTTP/1.1\r\nHost: x\r\n\r\n"
		},
		"admin": func(r rig) (string, string) { return r.Admin, "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n" },
	} {
		t.Run(name, func(t *testing.T) {
			r := startWithFewFiles(t, unpaced)
			address, text := open(r)
			for range fewFiles {
				conn, err := net.Dial("tcp", address)
				r.must(err)
				defer conn.Close()
				_, err = io.WriteString(conn, text)
				r.must(err)
			}
			r.until("the shortage", func() bool { return r.Status().Status == api.Warning })
			r.passes(anyPath)
		})
	}
}

// Each client has a connection of its own and keeps it, and each request needs another upstream.
func TestMoreClientsThanFilesAreAllServed(t *testing.T) {
	r := startWithFewFiles(t, unpaced)
	r.passes(anyPath)
	ctx, cancel := context.WithTimeout(t.Context(), beforeTimeouts)
	defer cancel()
	var clients sync.WaitGroup
	for i := range manyClients {
		client := r.ClientAs(nil)
		client.Transport.(*http.Transport).ForceAttemptHTTP2 = i%2 == 0
		clients.Go(func() {
			reply := testenv.Send(ctx, client, http.MethodGet, fmt.Sprint(anyPath, "/issues/", i), "")
			if reply.Status != http.StatusOK {
				t.Errorf("client %d got %v", i, reply)
			}
		})
	}
	clients.Wait()
}

func TestTooFewFilesAreRefusedAtStart(t *testing.T) {
	t.Parallel()
	r := rig{testenv.New(t, testenv.Options{}), t}
	result := r.Exec(r.Command("sh", "-c", `ulimit -n 32; exec "$0" serve`, testenv.Binary(t)))
	r.mentions(result.String(), "the limit on open files is 32", "ulimit -n")
}
