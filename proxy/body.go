package proxy

import (
	"bytes"
	"errors"
	"io"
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

var brokenBody = badRequest("the request's body was cut short or stalled, so upstream did not get it whole; send it again.")

// newDisk keeps bodies away from the ledger's disk, unless there is no other.
func newDisk(dataDir string) *spool.Disk {
	probe, err := os.CreateTemp("", "ratelord-")
	if err != nil {
		return &spool.Disk{Dir: dataDir, Limit: diskBudget}
	}
	probe.Close()
	os.Remove(probe.Name())
	return &spool.Disk{Limit: diskBudget}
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
	if !b.streams || b.broken || b.spooled != nil {
		return
	}
	var err error
	b.spooled, err = b.disk.Read(b.client, 0, maxSpooledBody)
	b.broken = err != nil
	b.streams = b.broken || !b.spooled.Whole()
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
