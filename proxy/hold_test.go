package proxy

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// startHolding holds the requests for repo:o/held until release is called.
func startHolding(t *testing.T, change func(*Options)) (g *rig, release func()) {
	released, release := context.WithCancel(t.Context())
	return start(t, setup{proxy: func(o *Options) {
		inner := o.Governor
		o.Governor = faulty{inner, func(ctx context.Context, in *event.Intent) (*event.Verdict, error) {
			if in.Scope == "repo:o/held" {
				select {
				case <-released.Done():
				case <-ctx.Done():
					return nil, ctx.Err()
				}
			}
			return inner.Decide(ctx, in)
		}}
		if change != nil {
			change(o)
		}
	}}), release
}

func TestContinueGoesOnlyToClientsThatTakeIt(t *testing.T) {
	t.Parallel()
	g, release := startHolding(t, nil)
	wires := map[string]*wire{}
	for _, userAgent := range []string{"node", "Go-http-client/1.1", "GitHub CLI 2.90.0", "unheard-of", "Python-urllib/3.13"} {
		wires[userAgent] = g.secure("api.github.com:443", "api.github.com")
		wires[userAgent].send("DELETE /repos/o/held", "api.github.com", "User-Agent: "+userAgent)
	}
	old := g.secure("api.github.com:443", "api.github.com")
	must(io.WriteString(old, "DELETE /repos/o/held HTTP/1.0\r\nUser-Agent: Python-urllib/3.13\r\n\r\n"))
	wires["HTTP/1.0"] = old
	must(wires["Python-urllib/3.13"].in.Peek(1))
	time.Sleep(100 * time.Millisecond) // time enough for the others to get one wrongly
	release()
	for client, w := range wires {
		r, interim := w.answer()
		want(t, client+" is sent", r.header.Get("X-Ratelord-Decision"), event.Approve)
		want(t, client+" gets 100 Continue", interim > 0, strings.HasPrefix(client, "Python"))
	}
	want(t, "requests", g.sent("/repos/"), len(wires))
}

// hasty has clients that need an interim answer all the time.
type hasty struct{ *github.Host }

func (hasty) Patience(http.Header, *provider.Call) provider.Patience {
	return provider.Patience{Continue: true, Every: time.Microsecond}
}

func TestContinuesStopAtPythonsLimit(t *testing.T) {
	t.Parallel()
	g, release := startHolding(t, func(o *Options) {
		o.Provider = func(host string) provider.Provider { return hasty{github.New(host)} }
	})
	w := g.secure("api.github.com:443", "api.github.com")
	w.send("GET /repos/o/held", "api.github.com", "User-Agent: t")
	for range provider.MostContinues {
		want(t, "status", toReply(http.ReadResponse(w.in, nil)).status, http.StatusContinue) //nolint:bodyclose // toReply does
	}
	time.AfterFunc(50*time.Millisecond, release)
	_, more := w.answer()
	want(t, "more", more, 0)
}

func TestHeldUploadIsTakenOffTheClient(t *testing.T) {
	t.Parallel()
	const size = 30 << 20 // more than the sockets hold
	g, release := startHolding(t, nil)
	g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, digestOf(r.Body)) })
	upload := func(sent int64) *wire {
		w := g.secure("api.github.com:443", "api.github.com")
		w.send("PUT /repos/o/held/assets", "api.github.com", fmt.Sprint("Content-Length: ", size), "User-Agent: t")
		must(io.Copy(w, noise(sent)))
		return w
	}
	upload(size).Close()
	upload(size - 1).Close()
	g.await("both clients' leaving to be seen", func() bool { return g.proxy.active.Load() == 0 })
	stays := upload(size)
	release()
	r, _ := stays.answer()
	want(t, "what arrived", r.body, digestOf(noise(size)))
	want(t, "requests", g.sent("/repos/"), 1)
}

func TestHeldUploadsLeaveTheirConnectionOpen(t *testing.T) {
	t.Parallel()
	const uploads = 100
	g, _ := startHolding(t, nil)
	g.proxy.relay.Disk.Limit = 0
	client, body := g.clientFor("", true), strings.Repeat("x", relay.MaxBufferedBody)
	wantStatus(t, g.via(client, apiURL+"/repos/o/r"), http.StatusOK)
	for range uploads {
		go do(client, newRequest(t.Context(), http.MethodPut, apiURL+"/repos/o/held/assets", strings.NewReader(body)))
	}
	g.await("the uploads to be held", func() bool { return g.proxy.active.Load() == uploads })
	wantStatus(t, do(client, newRequest(t.Context(), http.MethodPost, apiURL+"/graphql", strings.NewReader(query+strings.Repeat(" ", streamWindow)))), http.StatusOK)
}
