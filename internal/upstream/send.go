package upstream

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/util/suspend"
)

// The failures of Send that are not the network's own.
var (
	ErrSilent    = errors.New("nothing came in time")
	ErrWithdrawn = errors.New("the request was withdrawn before it was sent")
	ErrBody      = errors.New("the request's body could not be read")
)

// Terms say how a request may be sent. The zero value suits a write to a governed host.
type Terms struct {
	// Repeat marks a read, which is sent once more if a kept connection turns out to be dead. A long poll is not one.
	Repeat bool
	// Silence is how long upstream may make no move, from the dial to the end of the answer; 0 is for ever.
	// Waiting for the request's body does not count.
	Silence time.Duration
	// Wanted, if it ends before the first byte is written, withdraws the request. Later it has no effect.
	Wanted context.Context
	// Permit is for a host that a caller chose. Such requests share no connection with those that have no Permit.
	Permit Permit
}

// Sent says what went out, whether or not an answer came.
type Sent struct {
	// Times counts the attempts of which upstream may have got a byte.
	Times int
	// Elapsed runs from the request's last byte to the answer's headers or the failure. It is 0 for an early answer.
	Elapsed time.Duration
	// Suspended says that the process was suspended meanwhile. Elapsed leaves that out, and the answer may be older
	// than it seems.
	Suspended bool
}

// Send makes one HTTP/1.1 request on the caller's goroutine. Ending ctx aborts it, the answer's body included.
// That body must be closed. After a 101 it is an io.ReadWriteCloser, with no limit on silence.
//
// Go's own transport is not used: it costs two more goroutine switches for each request, writes to connections that may
// be dead, and over HTTP/2 resends requests that the server may have acted on.
func (c *Client) Send(ctx context.Context, req *http.Request, terms Terms) (*http.Response, Sent, error) {
	x := call{client: c, ctx: ctx, req: req, Terms: terms}
	if x.Wanted == nil {
		x.Wanted = ctx
	}
	suspended := suspend.Total()
	res, err := x.run()
	x.sent.Suspended = suspend.Total() > suspended
	switch {
	case err == nil:
	case ctx.Err() != nil:
		err = context.Cause(ctx)
	case x.sent.Times == 0 && x.Wanted.Err() != nil:
		err = ErrWithdrawn
	}
	return res, x.sent, err
}

// A call is one Send.
type call struct {
	Terms
	client *Client
	ctx    context.Context
	req    *http.Request
	host   *host
	sent   Sent
}

func (x *call) run() (res *http.Response, err error) {
	pool := &x.client.pool
	to := route{scheme: x.req.URL.Scheme, host: x.req.URL.Host, guarded: x.Permit != nil}
	x.host, err = pool.enter(x.ctx, x.Wanted, to, x.Silence)
	if err != nil {
		return nil, err
	}
	res, err = x.attempt()
	if err != nil {
		pool.leave(x.host, nil)
	}
	return res, err
}

// attempt tries a kept connection if there is one to trust, and otherwise, or after it, a new one.
func (x *call) attempt() (*http.Response, error) {
	// Only a read that is cheap to repeat can afford to find out whether a long-idle connection is alive.
	limit := trustedIdle
	if x.Repeat && !hasBody(x.req) {
		limit = idleTimeout
	}
	kept, idle := x.client.pool.take(x.host, limit)
	if kept == nil {
		return x.finish(x.startOnNew(x.ctx, x.req))
	}

	timeout := x.Silence
	mayBeDead := idle > trustedIdle && (timeout == 0 || timeout > x.client.raceAfter)
	if mayBeDead {
		timeout = x.client.raceAfter
	}
	err := x.start(kept, x.req, timeout)
	if err == nil {
		return x.finish(kept, nil)
	}
	if x.ctx.Err() != nil || errors.Is(err, ErrWithdrawn) || errors.Is(err, ErrBody) {
		return x.finish(kept, err)
	}
	x.client.pool.closeIdle(x.host) // what ended one connection has probably ended the others
	if errors.Is(err, ErrSilent) {
		if mayBeDead {
			kept, err = x.race(kept)
		}
		return x.finish(kept, err)
	}
	again, ok := rewound(x.req)
	if !ok || x.sent.Times > 0 && !x.Repeat {
		return x.finish(kept, err)
	}
	kept.discard()
	return x.finish(x.startOnNew(x.ctx, again))
}

// rewound returns the request with its body at the start, if that can be done.
func rewound(req *http.Request) (*http.Request, bool) {
	if !hasBody(req) {
		return req, true
	} else if req.GetBody == nil {
		return nil, false
	}
	again := *req
	var err error
	again.Body, err = req.GetBody()
	return &again, err == nil
}

// startOnNew is start on a new connection, unless ctx ends first. The connection is nil if the dial failed.
func (x *call) startOnNew(ctx context.Context, req *http.Request) (*conn, error) {
	dialing, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if x.sent.Times == 0 {
		defer context.AfterFunc(x.Wanted, func() { cancel(ErrWithdrawn) })()
	}
	if x.Silence > 0 {
		defer suspend.AfterFunc(x.Silence, func() { cancel(ErrSilent) }).Stop()
	}
	c, err := suspend.Retry(func() (*conn, error) { return x.client.connect(dialing, req.URL, x.Permit) })
	if err != nil {
		return nil, cmp.Or(context.Cause(dialing), err)
	}
	stop := context.AfterFunc(ctx, c.abort)
	err = x.start(c, req, x.Silence)
	if !stop() {
		err = ctx.Err()
	}
	return c, err
}

// start sends the request and waits for the answer's first byte.
func (x *call) start(c *conn, req *http.Request, timeout time.Duration) error {
	c.begin(x.ctx, timeout)
	if x.ctx.Err() != nil || x.sent.Times == 0 && x.Wanted.Err() != nil {
		return ErrWithdrawn
	}
	err := c.writeRequest(req)
	if err == nil {
		err = c.awaitAnswer()
	}
	if err != nil && c.upload != nil {
		c.abort() // so that no byte can follow the count
	}
	if c.wrote.Load() {
		x.sent.Times++
	}
	c.silence = x.Silence
	return err
}

// race repeats a read on a new connection while the old one still waits, since a slow answer and a connection that
// swallows bytes look alike. It returns the one that answered.
func (x *call) race(old *conn) (*conn, error) {
	ctx, cancel := context.WithCancel(x.ctx)
	defer cancel()
	var second *conn
	done := make(chan error)
	copied := *x // so that a call that does not race stays off the heap
	go func() {
		var err error
		second, err = copied.startOnNew(ctx, copied.req)
		if err == nil {
			old.abort()
		}
		done <- err
	}()
	err := old.awaitAnswer()
	if err == nil {
		cancel()
	}
	secondErr := <-done
	x.sent = copied.sent
	if secondErr == nil {
		old.discard()
		return second, nil
	}
	if second != nil {
		second.discard()
	}
	return old, err
}

// finish reads the answer's headers, unless err is set, and hands the connection to the answer's body.
func (x *call) finish(c *conn, err error) (res *http.Response, _ error) {
	if c == nil {
		return nil, err
	}
	if err == nil {
		res, err = c.readAnswer(x.req)
	}
	x.sent.Elapsed = c.sinceLastByte()
	if err != nil {
		c.discard()
		return nil, err
	}
	pool := &x.client.pool
	if res.StatusCode == http.StatusSwitchingProtocols {
		pool.leave(x.host, nil)
		res.Body = c.upgrade()
		return res, nil
	}
	keep := !res.Close && !x.req.Close
	if res.Body == http.NoBody {
		pool.leave(x.host, c.end(keep))
	} else {
		res.Body = &answerBody{from: res.Body, ctx: x.ctx, conn: c, pool: pool, host: x.host, keep: keep}
	}
	return res, nil
}
