package proxy

import (
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/cache"
)

// maxLag is how long in all a slow client may keep its followers waiting before they go by themselves.
const maxLag = 250 * time.Millisecond

// A tap copies a streaming answer for the cache and for followers. A nil tap copies nothing.
type tap struct {
	// read is nil once the copy is finished or given up.
	read *cache.Read
	copy spool
	lag  time.Duration
}

func (t *tap) active() bool { return t != nil && t.read != nil }

// take sees each piece before the client does.
func (t *tap) take(data []byte, last bool, answer *http.Response) {
	if !t.active() {
		return
	}
	if !last || len(t.copy.data) > 0 {
		if !t.copy.reserve(answer.ContentLength) || !t.copy.add(data) {
			t.stop()
			return
		}
		data = t.copy.data
	}
	if last {
		if len(answer.Trailer) == 0 {
			t.read.Finish(cache.Answer{Status: answer.StatusCode, Header: answer.Header, Body: data})
		}
		t.stop()
	}
}

func (t *tap) stop() {
	if t.active() {
		t.read.Release()
		t.copy.release()
		t.read = nil
	}
}

func (t *tap) followed() bool { return t.active() && !t.read.Deserted() }

// blocking brackets a write to the client.
func (t *tap) blocking() (done func()) {
	if !t.followed() {
		return func() {}
	}
	start, release := time.Now(), time.AfterFunc(maxLag-t.lag, t.read.Release)
	return func() {
		release.Stop()
		t.lag += time.Since(start)
	}
}
