// Package websocket shows a watcher the messages of a WebSocket, whose frames pass unchanged. The watcher may hold a
// message of the client's, or end the connection in its place.
package websocket

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"sync"

	"github.com/gobwas/ws"

	"github.com/ratelord/ratelord/internal/util/spool"
)

const (
	// A message of the client's waits for its verdict in memory up to inMemory, and on disk up to largest.
	inMemory = 128 << 10
	largest  = 128 << 20
	// heldBack is how much of a message of the server's waits until the watcher has read it.
	heldBack = 32 << 10
)

// A Watcher reads messages. Sending and Received run at the same time, but neither does beside itself.
type Watcher interface {
	// Sending blocks while a message of the client's is held. ctx ends when the client leaves.
	// If it returns a refusal, the client gets that as its last message, and the server gets nothing more.
	Sending(ctx context.Context, text io.Reader) (refusal []byte)
	// Received reads a message of the server's before the client has its end.
	Received(text io.Reader)
	// NoRoom is the refusal of a message that cannot be kept while it is judged.
	NoRoom() []byte
}

// A Conn stands for the server: what is written to it goes there, and what is read from it came from there.
type Conn struct {
	// Ended is closed once the server has left, or Close is called.
	Ended <-chan struct{}

	io.Reader
	io.Writer

	watcher Watcher
	disk    *spool.Disk
	// stop ends every goroutine, and running counts them.
	stop    context.CancelFunc
	running sync.WaitGroup
	// Each lock is held while one frame or message is written.
	serverMu, clientMu sync.Mutex
	server             io.Writer
	client             *bufio.Writer
}

// Watch takes over a connection to a server that has accepted an upgrade. The result must be closed.
func Watch(ctx context.Context, server io.ReadWriteCloser, watcher Watcher, disk *spool.Disk) *Conn {
	fromClient, clientWrites := io.Pipe()
	clientReads, toClient := io.Pipe()
	c := &Conn{
		Reader: clientReads, Writer: clientWrites, watcher: watcher, disk: disk,
		server: server, client: bufio.NewWriterSize(toClient, heldBack),
	}
	ctx, c.stop = context.WithCancel(ctx)
	c.Ended = ctx.Done()
	context.AfterFunc(ctx, func() {
		server.Close()
		fromClient.Close()
		toClient.Close()
	})
	holds, endHolds := context.WithCancel(ctx)
	queue := make(chan outgoing)
	c.running.Go(func() {
		defer close(queue)
		defer endHolds()
		c.readClient(bufio.NewReader(fromClient), queue, endHolds)
	})
	c.running.Go(func() { c.writeServer(holds, queue) })
	c.running.Go(func() {
		defer c.stop()
		c.carryDown(bufio.NewReader(server))
	})
	return c
}

// Close returns once the watcher is no longer called.
func (c *Conn) Close() error {
	c.stop()
	c.running.Wait()
	return nil
}

// An outgoing is a message of the client's as it came, or its closing frame.
type outgoing struct {
	start []byte
	rest  *spool.Body
	// cut says that there was no room for all of it.
	cut, closing bool
}

func (o *outgoing) open() io.Reader {
	if o.rest == nil {
		return bytes.NewReader(o.start)
	}
	return io.MultiReader(bytes.NewReader(o.start), o.rest.Open())
}

func (o *outgoing) release() {
	if o.rest != nil {
		o.rest.Close()
	}
}

// readClient goes on reading during a hold, so that pings are answered and a client's leaving is seen.
func (c *Conn) readClient(from io.Reader, queue chan<- outgoing, endHolds func()) {
	control := func(op ws.OpCode, frame []byte) error {
		if op != ws.OpClose {
			return c.send(bytes.NewReader(frame))
		}
		endHolds()
		queue <- outgoing{start: frame, closing: true}
		return nil
	}
	for {
		m := &message{from: from, control: control}
		isData, err := m.nextFrame()
		var o outgoing
		if isData {
			o.start, err = io.ReadAll(io.LimitReader(m, inMemory))
		}
		if err == nil && len(o.start) == inMemory {
			o.rest, err = c.disk.Read(m, largest)
			o.cut = err == nil && !o.rest.Whole()
		}
		if err != nil {
			o.release()
			return
		}
		if isData {
			queue <- o
		}
		if o.cut {
			// What follows is no frame's start. The connection ends once the client has been told.
			_, _ = io.Copy(io.Discard, from)
			return
		}
	}
}

// writeServer takes all that is queued, even once the connection has ended, so that readClient never blocks.
func (c *Conn) writeServer(holds context.Context, queue <-chan outgoing) {
	defer c.stop()
	var d decoder
	open := true
	for o := range queue {
		if open && !c.forward(holds, &d, &o) {
			open = false
			c.stop()
		}
		o.release()
	}
}

// forward reports whether the connection goes on.
func (c *Conn) forward(holds context.Context, d *decoder, o *outgoing) bool {
	var refusal []byte
	switch {
	case o.closing:
	case o.cut:
		refusal = c.watcher.NoRoom()
	default:
		d.decode(o.open(), func(text io.Reader) { refusal = c.watcher.Sending(holds, text) })
	}
	if refusal == nil {
		return c.send(o.open()) == nil
	}
	// The connection cannot go on: later messages may be compressed against the one that the server never got.
	c.clientMu.Lock()
	defer c.clientMu.Unlock()
	// If the client has left, nobody is left to tell.
	_ = ws.WriteFrame(c.client, ws.NewTextFrame(refusal))
	_ = ws.WriteFrame(c.client, ws.NewCloseFrame(ws.NewCloseFrameBody(ws.StatusPolicyViolation, "refused by ratelord")))
	_ = c.client.Flush()
	return false
}

func (c *Conn) send(frames io.Reader) error {
	c.serverMu.Lock()
	defer c.serverMu.Unlock()
	_, err := io.Copy(c.server, frames)
	return err
}

// carryDown relays the server's frames until either side has gone.
func (c *Conn) carryDown(from *bufio.Reader) {
	var d decoder
	for {
		if _, err := from.Peek(1); err != nil || c.relay(from, &d) != nil {
			return
		}
	}
}

// relay passes on one message of the server's, or one control frame.
func (c *Conn) relay(from io.Reader, d *decoder) error {
	c.clientMu.Lock()
	defer c.clientMu.Unlock()
	m := &message{from: from, control: func(_ ws.OpCode, frame []byte) error {
		_, _ = c.client.Write(frame) // Flush returns its error
		return c.client.Flush()
	}}
	if isData, err := m.nextFrame(); !isData {
		return err
	}
	frames := io.TeeReader(m, c.client)
	d.decode(frames, c.watcher.Received)
	if _, err := io.Copy(io.Discard, frames); err != nil {
		return err
	}
	return c.client.Flush()
}
