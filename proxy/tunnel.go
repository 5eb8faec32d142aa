package proxy

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/proxy/internal/problem"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

const (
	maxTunnels   = 4096
	tunnelBuffer = 16 << 10
	// An agent's other traffic comes through here too, and a model's answer can be many minutes away.
	tunnelIdleTimeout = time.Hour
	// A tunnel is taken to be merely kept alive once the server has sent an answer, which is more than TLS and HTTP/2
	// send by themselves, and has then been silent for longer than a stream is between its events.
	leastAnswer  = 2 << 10
	longestPause = 15 * time.Second
	// spliceTime is how long the kernel moves bytes by itself before the tunnel takes note of them.
	spliceTime = time.Second
)

var tooManyTunnels = problem.New(http.StatusServiceUnavailable, "too many tunnels are open: the most is %d, or fewer "+
	"under a low `ulimit -n`. List hosts that need no governing in NO_PROXY.", maxTunnels)

// A tunnel carries bytes that the proxy does not read.
type tunnel struct {
	// ctx ends to close the tunnel.
	ctx   context.Context
	close context.CancelFunc

	moved atomic.Int64 // when a byte last did, as a time since processStart
	// asked says that the client has spoken, and answered counts the server's bytes since it last did.
	asked    atomic.Bool
	answered atomic.Int64
}

var processStart = time.Now()

func (t *tunnel) touch() { t.moved.Store(int64(time.Since(processStart))) }

func (t *tunnel) quiet() time.Duration {
	return time.Since(processStart) - time.Duration(t.moved.Load())
}

func (t *tunnel) clientSent(int64) {
	t.touch()
	t.asked.Store(true)
	t.answered.Store(0)
}

func (t *tunnel) serverSent(n int64) {
	t.touch()
	t.answered.Add(n)
}

// idle reports whether nobody seems to be waiting on the tunnel. Silence alone does not show that.
func (t *tunnel) idle() bool {
	if !t.asked.Load() {
		return t.quiet() >= time.Second
	}
	return t.answered.Load() >= leastAnswer && t.quiet() >= longestPause
}

type tunnels struct {
	limit int

	mu   sync.Mutex
	open map[*tunnel]struct{}
}

// add returns nil if there are too many.
func (ts *tunnels) add() *tunnel {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	if len(ts.open) >= ts.limit {
		return nil
	}
	if ts.open == nil {
		ts.open = map[*tunnel]struct{}{}
	}
	t := &tunnel{}
	t.ctx, t.close = context.WithCancel(context.Background())
	t.touch()
	ts.open[t] = struct{}{}
	return t
}

func (ts *tunnels) remove(t *tunnel) {
	t.close()
	ts.mu.Lock()
	defer ts.mu.Unlock()
	delete(ts.open, t)
}

func (ts *tunnels) count() int {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	return len(ts.open)
}

func (ts *tunnels) closeIf(due func(*tunnel) bool) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	for t := range ts.open {
		if due(t) {
			t.close()
		}
	}
}

// expire closes the tunnels that nobody uses, until ctx ends.
func (ts *tunnels) expire(ctx context.Context) {
	tick := time.NewTicker(time.Minute)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			ts.closeIf(func(t *tunnel) bool { return t.quiet() >= tunnelIdleTimeout })
		}
	}
}

// run carries the tunnel to its end, unless the client's TLS hello names a governed host. Then the server has been
// sent nothing, and run returns that host, with the client still connected.
func (t *tunnel) run(client *clientConn, server net.Conn, governed hosts) (diverted *target) {
	t.join(client, server, func() (divert bool, err error) {
		name, err := peekServerName(client)
		if named, ok := parseEndpoint(name); ok {
			diverted = governed.find(named)
		}
		return diverted != nil, err
	})
	return diverted
}

// carry copies both ways until both have ended.
func (t *tunnel) carry(client, server io.ReadWriteCloser) {
	t.clientSent(0)
	t.join(client, server, func() (bool, error) { return false, nil })
}

// join sends the server nothing until opening has returned. If that diverts the client, it is left open.
func (t *tunnel) join(client, server io.ReadWriteCloser, opening func() (divert bool, err error)) {
	disarm := context.AfterFunc(t.ctx, func() {
		client.Close()
		server.Close()
	})
	// In some protocols the server speaks first, so this direction cannot wait for the client's opening.
	var diverted atomic.Bool
	var down sync.WaitGroup
	down.Go(func() {
		if err := pipe(client, server, t.serverSent); !diverted.Load() {
			t.endDirection(client, err)
		}
	})
	defer down.Wait()

	divert, err := opening()
	if divert {
		diverted.Store(disarm())
		server.Close()
		return
	}
	if err == nil {
		err = pipe(server, client, t.clientSent)
	}
	t.endDirection(server, err)
}

// endDirection passes a half-close on, and closes the whole tunnel for anything else.
func (t *tunnel) endDirection(to io.Closer, cause error) {
	if !errors.Is(cause, io.EOF) || closeWrite(to) != nil {
		t.close()
	}
}

// pipe returns what stopped it, io.EOF included.
func pipe(to io.Writer, from io.Reader, moved func(n int64)) error {
	buf := make([]byte, tunnelBuffer)
	for {
		n, err := from.Read(buf)
		if n > 0 {
			moved(int64(n))
			if _, err := to.Write(buf[:n]); err != nil {
				return err
			}
		}
		if err == nil && n == len(buf) {
			err = splice(to, from, moved)
		}
		if err != nil {
			return err
		}
	}
}

// splice leaves a bulk transfer between TCP connections to the kernel for a while.
func splice(to io.Writer, from io.Reader, moved func(n int64)) error {
	if client, ok := from.(*clientConn); ok && !client.ahead.Empty() {
		return nil
	}
	dst, src := bareTCP(to), bareTCP(from)
	if dst == nil || src == nil {
		return nil
	}
	_ = src.SetReadDeadline(time.Now().Add(spliceTime)) // fails only once closed, as the read then does
	n, err := dst.ReadFrom(src)
	if n > 0 {
		moved(n)
	}
	if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		return src.SetReadDeadline(time.Time{}) // the next read finds an end again
	}
	return err
}

func bareTCP(conn any) *net.TCPConn {
	if client, ok := conn.(*clientConn); ok && !client.encrypted() {
		conn = client.socket()
	}
	tcp, _ := conn.(*net.TCPConn)
	return tcp
}

// relayUpgraded carries a WebSocket as a tunnel.
func (ts *tunnels) relayUpgraded(w http.ResponseWriter, answer *http.Response) {
	server, ok := answer.Body.(io.ReadWriteCloser)
	if !ok {
		relay.Abort()
	}
	t := ts.add()
	if t == nil {
		clear(w.Header())
		tooManyTunnels.Write(w)
		return
	}
	defer ts.remove(t)
	w.WriteHeader(answer.StatusCode)
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		relay.Abort()
	}
	defer conn.Close()
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	if _, err := server.Write(early); err == nil {
		t.carry(conn, server)
	}
}
