package adminclient

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
)

// A transport makes each call on a connection of its own. [http.Transport] would start three goroutines, and their
// threads, in a command that lives for a few milliseconds.
type transport struct{ dataDir string }

func (t transport) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx := req.Context()
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: SocketPath(t.dataDir)})
	if err != nil {
		return nil, fmt.Errorf("%w on %s: start one with `ratelord serve`, or pass its --data-dir", ErrNoDaemon, t.dataDir)
	}
	a := &answer{ctx: ctx, conn: conn, unwatch: context.AfterFunc(ctx, func() { conn.Close() })}
	writeErr := req.Write(conn) // the daemon may have refused before reading it all
	res, err := http.ReadResponse(bufio.NewReader(conn), req)
	if err != nil {
		a.Close()
		return nil, cmp.Or(context.Cause(ctx), writeErr, err)
	}
	a.body, res.Body = res.Body, a
	return res, nil
}

// An answer is a body that ends with its call's context, and closes its connection.
type answer struct {
	ctx     context.Context
	conn    net.Conn
	unwatch func() bool
	body    io.Reader
}

func (a *answer) Read(p []byte) (int, error) {
	n, err := a.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = cmp.Or(context.Cause(a.ctx), err)
	}
	return n, err
}

func (a *answer) Close() error {
	a.unwatch()
	return a.conn.Close()
}
