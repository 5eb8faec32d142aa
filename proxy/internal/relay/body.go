package relay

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
	"github.com/ratelord/ratelord/proxy/internal/problem"
)

const (
	// Larger bodies than MaxBufferedBody stream. One that must be read to be priced, or is held, goes to disk.
	MaxBufferedBody = 1 << 20
	MaxSpooledBody  = 128 << 20
	diskBudget      = 1 << 30
)

// BrokenBody answers a request whose client failed to send all of it.
var BrokenBody = problem.BadRequest(
	"the request's body was cut short or stalled, so upstream did not get it whole; send it again.")

// NewDisk keeps bodies away from the ledger's disk, unless there is no other.
func NewDisk(dataDir string, log *slog.Logger) *spool.Disk {
	d := &spool.Disk{Dirs: []string{os.TempDir()}, Limit: diskBudget, Log: log}
	if dataDir != "" {
		d.Dirs = append(d.Dirs, dataDir)
	}
	return d
}

// A Body is read before the verdict where it can be: until then an HTTP/1.1 client's leaving goes unseen.
// It is the part in memory, then the part on disk, then what the client has yet to send.
type Body struct {
	memory  Buffer
	disk    *spool.Disk
	spooled *spool.Body
	client  timedReader
	Length  int64 // -1 if unknown
	// Streams says that the client has more to send, and Broken that it failed to.
	Streams, Broken bool
	// Keep asks for a copy of what streams upstream, so that the body can be sent again.
	Keep bool
	// lost says that a part went upstream of which there is no copy.
	lost bool
}

// OpenBody reads nothing yet.
func (rl *Relay) OpenBody(w http.ResponseWriter, r *http.Request) Body {
	if r.ContentLength == 0 {
		return Body{}
	}
	return Body{
		memory:  rl.Memory.Buffer(MaxBufferedBody),
		disk:    rl.Disk,
		client:  timedReader{r.Body, http.NewResponseController(w), rl.Timeout},
		Length:  r.ContentLength,
		Streams: true,
	}
}

// Buffer reads until the body ends or there is no more room in memory.
func (b *Body) Buffer() {
	m := &b.memory
	if !b.Streams || b.Length >= m.limit {
		return
	}
	size := int64(SmallBuffer / 4)
	if b.Length > 0 {
		// The spare byte lets the last read find the end. Memory is taken as bytes come, not on the client's word.
		m.limit = b.Length + 1
		size = min(m.limit, chunkSize)
	}
	for ; b.Streams && !b.Broken && m.Reserve(size); size = int64(len(m.data)) + 1 {
		n, err := b.client.Read(m.data[len(m.data):cap(m.data)])
		m.data = m.data[:len(m.data)+n]
		b.Streams = !errors.Is(err, io.EOF)
		b.Broken = b.Streams && err != nil
	}
}

// Spool takes what is left to disk, as far as there is room.
func (b *Body) Spool() {
	switch {
	case !b.Streams || b.Broken:
	case b.spooled == nil:
		b.setSpooled(b.disk.Read(b.client, MaxSpooledBody))
	default:
		b.setSpooled(b.spooled, b.spooled.Fill(b.client, MaxSpooledBody))
	}
}

// copy keeps a piece that is on its way upstream, if that is wanted and there is room.
func (b *Body) copy(piece []byte) {
	b.lost = b.lost || !b.Keep || b.Length > MaxSpooledBody
	if b.lost {
		return
	}
	if b.spooled == nil {
		b.spooled = b.disk.Empty()
	}
	b.lost = b.spooled.Len() > MaxSpooledBody || !b.spooled.Append(piece)
}

// SpoolWhole is spool after waiting, until ctx ends, for room for all that is left.
func (b *Body) SpoolWhole(ctx context.Context) {
	if b.Broken {
		return
	}
	left := int64(MaxSpooledBody)
	if b.Length > 0 {
		left = min(left, b.Length-int64(len(b.memory.data)))
	}
	b.setSpooled(b.disk.ReadNeeded(ctx, b.client, left))
}

func (b *Body) setSpooled(spooled *spool.Body, err error) {
	b.spooled = spooled
	b.Broken = err != nil
	b.Streams = b.Broken || !spooled.Whole()
}

// PatienceLeft takes the wait for room on disk out of a client's patience. A hold's own spooling comes later.
func (b *Body) PatienceLeft(wait time.Duration) time.Duration {
	if b.spooled == nil {
		return wait
	}
	return max(0, wait-b.spooled.Waited().Truncate(time.Millisecond))
}

// InMemory returns the body if all of it is there.
func (b *Body) InMemory() (data []byte, whole bool) {
	if b.Streams || b.spooled != nil {
		return nil, false
	}
	return b.memory.data, true
}

// Taken returns a new reader of what the client has sent so far.
func (b *Body) Taken() io.Reader {
	if b.spooled == nil {
		return bytes.NewReader(b.memory.data)
	}
	return io.MultiReader(bytes.NewReader(b.memory.data), b.spooled.Open())
}

// ReadBack returns a body that went to disk only because memory was short, or else a reader of what was taken.
func (b *Body) ReadBack() (small []byte, large io.Reader) {
	if !b.Streams && int64(len(b.memory.data))+b.spooled.Len() <= MaxBufferedBody {
		if data, err := io.ReadAll(b.Taken()); err == nil {
			return data, nil
		}
	}
	return nil, b.Taken()
}

// Release frees the memory and the disk.
func (b *Body) Release() {
	b.memory.Release()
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

// ExplainCut says why a body could not be read whole.
func (b *Body) ExplainCut() *problem.Problem {
	const notSent = "the request was not sent, because it must be read whole to be judged, and "
	if shortage := b.spooled.Shortage(); shortage != nil && b.Length <= MaxSpooledBody {
		return problem.New(http.StatusServiceUnavailable, notSent+"there is no room for it: %v.", shortage)
	}
	return problem.New(http.StatusRequestEntityTooLarge, notSent+"it is over %d MiB; send less.", MaxSpooledBody>>20)
}
