package http1

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/test/testenv"
)

// A gate holds the requests for /held, and answers the others with their path.
type gate struct {
	entered, open chan struct{}
	// left has a value for each held request whose client left or whose context ended.
	left chan struct{}
}

func newGate() *gate {
	return &gate{entered: make(chan struct{}, 1), open: make(chan struct{}), left: make(chan struct{}, 1)}
}

func (g *gate) serve(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path == "/held" {
		_, _ = io.Copy(io.Discard, r.Body)
		g.entered <- struct{}{}
		g.hold(w, r)
	}
	_, _ = io.WriteString(w, r.URL.Path)
}

func (g *gate) hold(w http.ResponseWriter, r *http.Request) {
	for !ClientLeft(w) && r.Context().Err() == nil {
		select {
		case <-g.open:
			return
		case <-time.After(time.Millisecond):
		}
	}
	g.left <- struct{}{}
	panic(http.ErrAbortHandler)
}

func await(t *testing.T, what string, done <-chan struct{}) {
	t.Helper()
	select {
	case <-done:
	case <-time.After(patience):
		t.Fatal("timed out until", what)
	}
}

func TestEveryWayOfLeavingEndsTheRequest(t *testing.T) {
	for way, leave := range map[string]func(client){
		"closing":          func(c client) { c.Close() },
		"with no goodbye":  func(c client) { c.NetConn().Close() },
		"a reset":          func(c client) { _ = c.NetConn().(*net.TCPConn).SetLinger(0); c.NetConn().Close() },
		"by TLS alone":     func(c client) { _ = c.CloseWrite() }, // as Python's asyncio does, and then waits
		"half-closing TCP": func(c client) { _ = c.NetConn().(*net.TCPConn).CloseWrite() },
	} {
		cutShort := strings.TrimSuffix(post("/held", "", "cut short"), "short")
		for _, request := range []string{get("/held"), post("/held", "", "body"), post("/held", "", "body") + "\r\n", cutShort} {
			t.Run(way, func(t *testing.T) {
				t.Parallel()
				g := newGate()
				c := newSite(t, false, g.serve).dial(t)
				c.send(request)
				if request != cutShort {
					await(t, "the request is held", g.entered)
				}
				leave(c)
				await(t, "its context ends", g.left)
			})
		}
	}
}

func TestReadingAheadTakesNothingFromTheNextRequest(t *testing.T) {
	g := newGate()
	s := newSite(t, false, g.serve)
	c := s.dial(t)
	for round := range 50 {
		c.send(get("/held"))
		await(t, "the request is held", g.entered)
		if round%2 == 0 {
			c.send(get("/next"))
			time.Sleep(2 * time.Millisecond) // so that it is mostly read ahead
		}
		g.open <- struct{}{}
		if c.wantAnswer(t, "/held"); round%2 == 1 {
			c.send(get("/next"))
		}
		c.wantAnswer(t, "/next")
	}
	if s.fallbacks.Load() > 0 {
		t.Error("the connection went to net/http")
	}
}

func TestAnUnreadBodyIsNeverTakenForARequest(t *testing.T) {
	c := newSite(t, false, newGate().serve).dial(t)
	c.send(post("/refused", "", get("/smuggled")))
	if !c.wantAnswer(t, "/refused") {
		t.Error("the answer does not say that the connection ends")
	}
	c.wantClosed(t)
}

func TestSilentClientsAreDropped(t *testing.T) {
	const brief = 50 * time.Millisecond
	hasty := newSite(t, false, newGate().serve, func(s *Server) { s.IdleTimeout = brief })
	c := hasty.dial(t)
	c.send(get("/first"))
	c.wantAnswer(t, "/first")
	c.wantClosed(t)

	g := newGate()
	hasty = newSite(t, false, g.serve, func(s *Server) { s.HeaderTimeout = 20 * brief })
	mute, stuttering, held := hasty.dial(t), hasty.dial(t), hasty.dial(t)
	held.send(get("/held"))
	await(t, "the request is held", g.entered)
	stuttering.send(get("/first"), "G")
	stuttering.wantAnswer(t, "/first")
	mute.wantClosed(t)
	stuttering.wantClosed(t)
	g.open <- struct{}{}
	held.wantAnswer(t, "/held")
}

func TestDrainingLetsRequestsFinishAndClosingDoesNot(t *testing.T) {
	g := newGate()
	s := newSite(t, false, g.serve)
	idle, finishing := s.dial(t), s.dial(t)
	idle.send(get("/first"))
	idle.wantAnswer(t, "/first")
	finishing.send(get("/held"))
	await(t, "the request is held", g.entered)
	if s.Drain() {
		t.Fatal("drained with a request under way")
	}
	idle.wantClosed(t)
	g.open <- struct{}{}
	if !finishing.wantAnswer(t, "/held") {
		t.Error("the answer does not say that the connection ends")
	}
	testenv.Eventually(t, "the server to be drained", s.Drain)

	s = newSite(t, false, g.serve)
	cut := s.dial(t)
	cut.send(get("/held"))
	await(t, "the request is held", g.entered)
	s.Close()
	await(t, "its context ends", g.left)
	cut.wantClosed(t)
}
