package proxy

import (
	"bytes"
	"net"
	"net/http"
	"sync"
	"time"
)

const (
	maxStreams   = 250
	streamWindow = 128 << 10

	frameHeaderSize = 9
	headersFrame    = 0x1
	endStreamFlag   = 0x1
	// bodyWait is how long an answer's headers wait for the first bytes of its body.
	bodyWait = time.Millisecond
)

// newHTTP2Server returns a server like front for tunnels that have chosen HTTP/2. It is given each as an http2Conn, so
// it sees no TLS. It is a server of its own because front must not take HTTP/2 without TLS.
func newHTTP2Server(front *http.Server) *http.Server {
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	return &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			growStack(0)
			front.Handler.ServeHTTP(w, r)
		}),
		Protocols:         protocols,
		ErrorLog:          front.ErrorLog,
		ConnState:         front.ConnState,
		BaseContext:       front.BaseContext,
		ConnContext:       front.ConnContext,
		MaxHeaderBytes:    front.MaxHeaderBytes,
		ReadHeaderTimeout: front.ReadHeaderTimeout,
		IdleTimeout:       front.IdleTimeout,
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams:      maxStreams,
			MaxReceiveBufferPerStream: streamWindow,
			// A held upload fills its stream's window, so the connection's has room for all streams' and one more.
			MaxReceiveBufferPerConnection: (maxStreams + 1) * streamWindow,
			// No table (0 would mean the default): it saves only bytes, which are cheap this near, and costs 4% more
			// CPU.
			MaxEncoderHeaderTableSize: 1,
		},
	}
}

// growStack takes a new goroutine's stack at once to the size that a request needs. Left to grow by steps, it is copied
// several times with ever more frames on it, which costs an HTTP/2 request 5% more CPU.
//
//go:noinline
func growStack(i int) byte {
	var frame [12 << 10]byte
	return frame[i]
}

// An http2Conn sends an answer's headers along with the start of its body. net/http writes them apart, which costs an
// HTTP/2 request 5% more CPU.
type http2Conn struct {
	net.Conn

	mu      sync.Mutex    // held during a write
	waiting *bytes.Buffer // nil unless headers wait
	timer   *time.Timer
}

var frameBuffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// NetConn returns the connection beneath.
func (c *http2Conn) NetConn() net.Conn { return c.Conn }

func (c *http2Conn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.waiting != nil:
		c.timer.Stop()
		c.waiting.Write(p)
		if err := c.sendWaiting(); err != nil {
			return 0, err
		}
	case beginsAnswer(p):
		c.waiting = frameBuffers.Get().(*bytes.Buffer)
		c.waiting.Write(p)
		c.startTimer()
	default:
		return c.Conn.Write(p)
	}
	return len(p), nil
}

func (c *http2Conn) startTimer() {
	if c.timer != nil {
		c.timer.Reset(bodyWait)
		return
	}
	c.timer = time.AfterFunc(bodyWait, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.waiting != nil {
			_ = c.sendWaiting() // TLS gives the next write the same error
		}
	})
}

func (c *http2Conn) sendWaiting() error {
	_, err := c.Conn.Write(c.waiting.Bytes())
	c.waiting.Reset()
	frameBuffers.Put(c.waiting)
	c.waiting = nil
	return err
}

// beginsAnswer reports whether p is one HEADERS frame that leaves its stream open. A piece of a body that looks like
// one is only delayed by bodyWait.
func beginsAnswer(p []byte) bool {
	if len(p) < frameHeaderSize {
		return false
	}
	length := int(p[0])<<16 | int(p[1])<<8 | int(p[2])
	kind, flags := p[3], p[4]
	return kind == headersFrame && flags&endStreamFlag == 0 && len(p) == frameHeaderSize+length
}
