package govern

import (
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/cache"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// maxLag is how long in all a slow client may keep its followers waiting before they go by themselves.
const maxLag = 250 * time.Millisecond

// A copier copies a streaming answer for the cache and for followers. A nil copier copies nothing.
type copier struct {
	// read is nil once the copy is finished or given up.
	read   *cache.Read
	answer *http.Response
	copy   relay.Buffer
	lag    time.Duration
}

func newCopier(read *cache.Read, answer *http.Response, memory *relay.Memory) *copier {
	return &copier{read: read, answer: answer, copy: memory.Buffer(cache.MaxBody)}
}

func (c *copier) active() bool { return c != nil && c.read != nil }

// take sees each piece before the client does.
func (c *copier) take(data []byte, last bool) {
	if !c.active() {
		return
	}
	answer := c.answer
	if !last || len(c.copy.Bytes()) > 0 {
		if !c.copy.Reserve(answer.ContentLength) || !c.copy.Add(data) {
			c.stop()
			return
		}
		data = c.copy.Bytes()
	}
	if last {
		if len(answer.Trailer) == 0 {
			c.read.Finish(cache.Answer{Status: answer.StatusCode, Header: answer.Header, Body: data})
		}
		c.stop()
	}
}

func (c *copier) stop() {
	if c.active() {
		c.read.Release()
		c.copy.Release()
		c.read = nil
	}
}

// Followed reports whether others wait for this answer.
func (c *copier) Followed() bool { return c.active() && c.read.Followed() }

// Blocking brackets a write to the client.
func (c *copier) Blocking() (done func()) {
	if !c.Followed() {
		return func() {}
	}
	start := time.Now()
	release := time.AfterFunc(maxLag-c.lag, c.read.Release)
	return func() {
		release.Stop()
		c.lag += time.Since(start)
	}
}
