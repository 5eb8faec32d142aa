//go:build unix

package e2e

import (
	"fmt"
	"io"
	"net/http"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

func TestASuspensionIsNoTimeOut(t *testing.T) {
	testenv.Slow(t)
	const (
		timeout = 5 * time.Second
		reads   = 20 // whose time suspended, if it counted, would pass GitHub's limit on CPU time
		issues  = anyPath + "/issues"
	)
	r := startRig(t, standin.Options{}, testenv.NoRules, "--upstream-timeout", timeout.String())
	r.passes(anyPath)
	answer := r.stall(issues)
	var clients sync.WaitGroup
	expectSuccess := func(what string, reply testenv.Reply) {
		if reply.Status/100 != 2 {
			t.Errorf("%s got %v", what, reply)
		}
	}
	clients.Go(func() { expectSuccess("a write that was answered in time", r.Post(issues, "{}")) })
	for page := range reads {
		clients.Go(func() { expectSuccess("a read that was answered in time", r.Get(fmt.Sprint(issues, "?page=", page))) })
	}
	var uploads []io.WriteCloser
	for _, http2 := range []bool{false, true} {
		client := r.ClientAs(nil)
		client.Transport.(*http.Transport).ForceAttemptHTTP2 = http2
		body, upload := io.Pipe()
		req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "https://api.github.com"+issues, body)
		r.must(err)
		req.Header.Set("Authorization", "Bearer "+testenv.Token)
		clients.Go(func() {
			res, err := client.Do(req)
			if err != nil {
				t.Errorf("an upload that went on in time: %v", err)
				return
			}
			defer res.Body.Close()
			expectSuccess("an upload that went on in time", testenv.Reply{Status: res.StatusCode, Header: res.Header})
		})
		_, err = io.WriteString(upload, "{}")
		r.must(err)
		uploads = append(uploads, upload)
	}
	r.until("the requests to arrive", func() bool { return r.sent(issues) == reads+1 })

	r.Signal(syscall.SIGSTOP)
	time.Sleep(timeout + time.Second)
	answer()
	r.Signal(syscall.SIGCONT)
	time.Sleep(timeout / 10) // for any time-out to fire
	for _, upload := range uploads {
		upload.Close()
	}
	clients.Wait()
	r.passes(anyPath, impatient)
}
