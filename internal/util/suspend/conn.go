package suspend

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"
)

// Conn returns a connection whose deadlines move on by the time suspended. It belongs beneath TLS, which does not
// survive a write that timed out.
func Conn(inner net.Conn) net.Conn { return &conn{Conn: inner} }

type conn struct {
	net.Conn
	read, write deadline
}

// NetConn returns the connection beneath.
func (c *conn) NetConn() net.Conn { return c.Conn }

func (c *conn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if n > 0 || !timedOut(err) || !c.read.extend(c.Conn.SetReadDeadline) {
			return n, err
		}
	}
}

func (c *conn) Write(p []byte) (int, error) {
	for written := 0; ; {
		n, err := c.Conn.Write(p[written:])
		written += n
		if !timedOut(err) || !c.write.extend(c.Conn.SetWriteDeadline) {
			return written, err
		}
	}
}

func timedOut(err error) bool { return err != nil && errors.Is(err, os.ErrDeadlineExceeded) }

func (c *conn) SetReadDeadline(t time.Time) error  { return c.read.set(t, c.Conn.SetReadDeadline) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.write.set(t, c.Conn.SetWriteDeadline) }

func (c *conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

// A deadline is that of one direction.
type deadline struct {
	mu sync.Mutex
	at time.Time
	// allowed is the Total that at allows for.
	allowed time.Duration
}

func (d *deadline) set(at time.Time, apply func(time.Time) error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.at = at
	if !at.IsZero() {
		d.allowed = Total()
	}
	return apply(at)
}

// extend reports false if the process has not been suspended since the deadline was set.
func (d *deadline) extend(apply func(time.Time) error) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	more := Total() - d.allowed
	if more == 0 || d.at.IsZero() {
		return false
	}
	d.at = d.at.Add(more)
	d.allowed += more
	return apply(d.at) == nil
}
