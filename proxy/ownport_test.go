package proxy

import (
	"errors"
	"net"
	"testing"

	"github.com/ratelord/ratelord/internal/upstream"
)

func TestAClosedOwnPortMayBeDialled(t *testing.T) {
	g := start(t, setup{upstream: func(o *upstream.Options) { o.ConnectTo = "" }})
	port := must(net.Listen("tcp", "127.0.0.1:0"))
	go g.proxy.ServeAs(port, "agent") //nolint:errcheck // it ends by being closed
	isLoop := func() bool {
		conn, err := g.options.Upstream.Dial(t.Context(), port.Addr().String(), nil)
		if err == nil {
			conn.Close()
		}
		return errors.Is(err, upstream.ErrLoop)
	}
	g.await("the open port to be avoided", isLoop)
	port.Close()
	g.await("the closed port to be free for others", func() bool { return !isLoop() })
}
