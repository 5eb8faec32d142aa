package proxy

import (
	"io"
	"net"
	"net/http"
	"testing"
)

const (
	heldHead  = " HTTP/1.1\r\nHost: api.github.com\r\nUser-Agent: t\r\n"
	heldPath  = "/repos/o/held/issues"
	sizedBody = "Content-Length: 2\r\n\r\n{}"
	pipelined = "GET /repos/o/next" + heldHead + "\r\n"
)

// eachWayIn runs a test for each way by which an HTTP/1.1 write can come. begin sends one, and then what follows.
func eachWayIn(t *testing.T, test func(t *testing.T, begin func(g *rig, follows string) *wire)) {
	tunnel := func(g *rig) *wire { return g.secure("api.github.com:443", "api.github.com") }
	socket := func(g *rig) *wire { return newWire(must(net.Dial("unix", g.socket()))) }
	for name, way := range map[string]struct {
		open         func(*rig) *wire
		target, body string
	}{
		"tunnel":          {tunnel, heldPath, sizedBody},
		"tunnel, chunked": {tunnel, heldPath, "Transfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n"},
		"base URL":        {(*rig).dial, heldPath, sizedBody},
		"plain proxy":     {(*rig).dial, apiURL + heldPath, sizedBody},
		"socket":          {socket, heldPath, sizedBody},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, func(g *rig, follows string) *wire {
				w := way.open(g)
				g.t.Cleanup(func() { w.Close() })
				must(io.WriteString(w, "POST "+way.target+heldHead+way.body))
				g.await("the write to arrive", func() bool { return g.proxy.active.Load() == 1 })
				must(io.WriteString(w, follows))
				return w
			})
		})
	}
}

func TestHoldEndsWhenClientLeavesUnreadBytes(t *testing.T) {
	t.Parallel()
	eachWayIn(t, func(t *testing.T, begin func(*rig, string) *wire) {
		g, _ := startHolding(t, nil)
		for _, follows := range []string{"\r\n", pipelined} {
			begin(g, follows).Close()
			g.await("the hold to end", func() bool { return g.proxy.active.Load() == 0 })
		}
		want(t, "writes sent", g.sent(heldPath), 0)
	})
}

// The hold is shorter than hangUpInterval, so only the check before sending can find that the client has left.
func TestShortHoldIsCheckedBeforeSending(t *testing.T) {
	t.Parallel()
	eachWayIn(t, func(t *testing.T, begin func(*rig, string) *wire) {
		g, release := startHolding(t, nil)
		begin(g, "\r\n").Close()
		release()
		g.await("the request to end", func() bool { return g.proxy.active.Load() == 0 })
		want(t, "writes sent", g.sent(heldPath), 0)
	})
}

func TestPipeliningClientThatStaysGetsBothAnswers(t *testing.T) {
	t.Parallel()
	eachWayIn(t, func(t *testing.T, begin func(*rig, string) *wire) {
		g, release := startHolding(t, nil)
		g.handle("/repos/", func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.URL.Path) })
		w := begin(g, pipelined)
		g.proxy.hangUps.Check()
		g.proxy.hangUps.Check()
		release()
		for _, path := range []string{heldPath, "/repos/o/next"} {
			r, _ := w.answer()
			want(t, "answer", r.body, path)
		}
	})
}

// Python's asyncio ends TLS, and keeps the socket open until the other side has done the same.
func TestHoldEndsWhenClientEndsTLSAfterUnreadBytes(t *testing.T) {
	t.Parallel()
	g, _ := startHolding(t, nil)
	w := g.secure("api.github.com:443", "api.github.com")
	must(io.WriteString(w, "POST "+heldPath+heldHead+sizedBody+"\r\n"))
	g.await("the write to arrive", func() bool { return g.proxy.active.Load() == 1 })
	must(io.WriteString(w, pipelined))
	want(t, "ending TLS", closeWrite(w.Conn), nil)
	g.await("the hold to end", func() bool { return g.proxy.active.Load() == 0 })
	want(t, "writes sent", g.sent(heldPath), 0)
}
