package spool

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/util/disk"
)

const (
	// margin is left free on every disk, since the ledger may lie on it. It is twice what the ledger needs to write.
	margin = 64 << 20
	// warnFor is how long a shortage is reported after it was last met.
	warnFor = 5 * time.Minute
)

// A Disk is the room for bodies on disk. It is safe for concurrent use. Its fields must not change once it is in use.
type Disk struct {
	// Dirs take the files. Each is used when those before it cannot be.
	Dirs []string
	// Limit bounds the bytes of all open bodies together.
	Limit int64
	Log   *slog.Logger

	// free stands in for disk.Free in tests.
	free     func(dir string) (int64, error)
	fellBack sync.Once

	mu   sync.Mutex
	used int64
	// freed is closed when room is given back. The first to wait makes it.
	freed      chan struct{}
	shortage   error
	shortageAt time.Time
}

// take claims room. If there is not enough, it returns a channel that is closed when there is more.
func (d *Disk) take(size int64) (ok bool, freed <-chan struct{}) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.used+size <= d.Limit {
		d.used += size
		return true, nil
	}
	if d.freed == nil {
		d.freed = make(chan struct{})
	}
	return false, d.freed
}

// await is take that waits until ctx ends. There is no line, so that a small body is not kept behind large ones.
func (d *Disk) await(ctx context.Context, size int64) bool {
	for {
		ok, freed := d.take(size)
		if ok {
			return true
		}
		select {
		case <-freed:
		case <-ctx.Done():
			return false
		}
	}
}

func (d *Disk) give(size int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.used -= size
	if size > 0 && d.freed != nil {
		close(d.freed)
		d.freed = nil
	}
}

func (d *Disk) checkMargin(dir string) error {
	free := disk.Free
	if d.free != nil {
		free = d.free
	}
	// If the disk cannot be measured, the write will show how it stands.
	if left, err := free(dir); err == nil && left < margin {
		return fmt.Errorf("%s has under %d MiB free", dir, margin>>20)
	}
	return nil
}

func createUnlinked(dir string) (*os.File, error) {
	f, err := os.CreateTemp(dir, "body-")
	if err == nil {
		os.Remove(f.Name()) // so that a crash leaves nothing; Windows allows it only after Close
	}
	return f, err
}

// noteShortage logs the first of a run of shortages.
func (d *Disk) noteShortage(cause error, now time.Time) {
	d.mu.Lock()
	isNew := now.Sub(d.shortageAt) > warnFor
	d.shortage = cause
	d.shortageAt = now
	d.mu.Unlock()
	if isNew {
		d.Log.Warn(d.Warning(now))
	}
}

// Warning says why a body that had to be read whole lately could not be, or is "".
func (d *Disk) Warning(now time.Time) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	if now.Sub(d.shortageAt) > warnFor {
		return ""
	}
	return fmt.Sprintf("there was no room to read a large request before its verdict: %v", d.shortage)
}
