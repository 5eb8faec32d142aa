package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"os"
	"time"

	"github.com/ratelord/ratelord/internal/util/spool"
)

const (
	// Larger bodies than maxBufferedBody stream. One that must be read to be priced, or is held, goes to disk.
	maxBufferedBody = 1 << 20
	maxSpooledBody  = 128 << 20
	diskBudget      = 1 << 30
)

var brokenBody = badRequest(
	"the request's body was cut short or stalled, so upstream did not get it whole; send it again.")

// newDisk keeps bodies away from the ledger's disk, unless there is no other.
func newDisk(dataDir string, log *slog.Logger) *spool.Disk {
	d := &spool.Disk{Dirs: []string{os.TempDir()}, Limit: diskBudget, Log: log}
	if dataDir != "" {
		d.Dirs = append(d.Dirs, dataDir)
	}
	return d
}

// A requestBody is read before the verdict where it can be: until then an HTTP/1.1 client's leaving goes unseen.
// It is the part in memory, then the part on disk, then what the client has yet to send.
type requestBody struct {
	memory  buffer
	disk    *spool.Disk
	spooled *spool.Body
	client  timedReader
	length  int64 // -1 if unknown
	// streams says that the client has more to send, and broken that it failed to.
	streams, broken bool
}

// openBody reads nothing yet.
func (p *Proxy) openBody(w http.ResponseWriter, r *http.Request) requestBody {
	if r.ContentLength == 0 {
		return requestBody{}
	}
	return requestBody{
		memory: buffer{budget: &p.memory, limit: maxBufferedBody}, disk: p.disk,
		client: timedReader{r.Body, http.NewResponseController(w), p.timeout}, length: r.ContentLength, streams: true,
	}
}

// buffer reads until the body ends or there is no more room in memory.
func (b *requestBody) buffer() {
	m := &b.memory
	if !b.streams || b.length >= m.limit {
		return
	}
	size := int64(smallBuffer / 4)
	if b.length > 0 {
		// The spare byte lets the last read find the end. Memory is taken as bytes come, not on the client's word.
		m.limit, size = b.length+1, min(b.length+1, chunkSize)
	}
	for ; b.streams && !b.broken && m.reserve(size); size = int64(len(m.data)) + 1 {
		n, err := b.client.Read(m.data[len(m.data):cap(m.data)])
		m.data = m.data[:len(m.data)+n]
		b.streams = !errors.Is(err, io.EOF)
		b.broken = b.streams && err != nil
	}
}

// spool takes what is left to disk, as far as there is room. It does so once.
func (b *requestBody) spool() {
	if b.streams && !b.broken && b.spooled == nil {
		b.keep(b.disk.Read(b.client, maxSpooledBody))
	}
}

// spoolWhole is spool after waiting, until ctx ends, for room for all that is left.
func (b *requestBody) spoolWhole(ctx context.Context) {
	if b.broken {
		return
	}
	left := int64(maxSpooledBody)
	if b.length > 0 {
		left = min(left, b.length-int64(len(b.memory.data)))
	}
	b.keep(b.disk.ReadNeeded(ctx, b.client, left))
}

func (b *requestBody) keep(spooled *spool.Body, err error) {
	b.spooled = spooled
	b.broken = err != nil
	b.streams = b.broken || !spooled.Whole()
}

// patienceLeft takes the wait for room on disk out of a client's patience. A hold's own spooling comes later.
func (b *requestBody) patienceLeft(wait time.Duration) time.Duration {
	if b.spooled == nil {
		return wait
	}
	return max(0, wait-b.spooled.Waited().Truncate(time.Millisecond))
}

// inMemory returns the body if all of it is there.
func (b *requestBody) inMemory() (data []byte, whole bool) {
	if b.streams || b.spooled != nil {
		return nil, false
	}
	return b.memory.data, true
}

// taken returns a new reader of what the client has sent so far.
func (b *requestBody) taken() io.Reader {
	if b.spooled == nil {
		return bytes.NewReader(b.memory.data)
	}
	return io.MultiReader(bytes.NewReader(b.memory.data), b.spooled.Open())
}

// readBack returns a body that went to disk only because memory was short, or else a reader of what was taken.
func (b *requestBody) readBack() (small []byte, large io.Reader) {
	if !b.streams && int64(len(b.memory.data))+b.spooled.Len() <= maxBufferedBody {
		if data, err := io.ReadAll(b.taken()); err == nil {
			return data, nil
		}
	}
	return nil, b.taken()
}

func (b *requestBody) release() {
	b.memory.release()
	if b.spooled != nil {
		b.spooled.Close()
	}
}

// A timedReader gives the client a limited time for each read, and leaves no deadline to run during a hold.
type timedReader struct {
	body    io.Reader
	stream  *http.ResponseController
	timeout time.Duration
}

func (r timedReader) Read(p []byte) (int, error) {
	defer expireAfter(r.timeout, r.stream.SetReadDeadline).Stop()
	return r.body.Read(p)
}
