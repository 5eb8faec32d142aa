package ledger

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/dgraph-io/ristretto/v2/z"

	"github.com/ratelord/ratelord/internal/schema/codec"
)

const (
	journalName = "journal"
	// journalBytes bounds the file, and also its records once they are unpacked and joined. It is under maxValueBytes.
	journalBytes = 128 << 10
	// entryHead is the size of the length before each batch.
	entryHead = 4
)

// A journal keeps an open segment's newest commits until they fill one Badger value. A write to Badger passes through
// two more goroutines, which cost a request 18% more CPU and would put it behind Squid. A write here is a copy into
// a mapped file.
//
// The file is a row of batches, each framed and behind its length. It is written from its start again once Badger has
// them, and is never cleared: a reader stops at the first batch that does not follow on.
//
// A nil journal has no room. Apart from copy, the methods are for one goroutine at a time.
type journal struct {
	file  *z.MmapFile
	used  int
	entry []byte // add's buffer

	mu     sync.Mutex
	joined batch // all that the file holds
}

func createJournal(dir string) (*journal, error) {
	fd, err := os.OpenFile(filepath.Join(dir, journalName), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	file, err := z.OpenMmapFileUsing(fd, journalBytes, true)
	if !errors.Is(err, z.NewFile) {
		fd.Close()
		return nil, err
	}
	return &journal{file: file}, nil
}

// add reports false if there is no room.
func (j *journal) add(b *batch) bool {
	if j == nil || len(j.joined.records)+len(b.records) > journalBytes {
		return false
	}
	j.entry = closeFrame(b.appendValue(append(j.entry[:0], codec.Version)))
	end := j.used + entryHead + len(j.entry)
	if end > journalBytes || !writeEntry(j.file.Data[j.used:], j.entry) {
		return false
	}
	j.used = end
	j.mu.Lock()
	defer j.mu.Unlock()
	j.joined.join(b)
	return true
}

// writeEntry reports false for the fault that a mapped file raises on a full disk.
func writeEntry(to, entry []byte) (ok bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { ok = recover() == nil }()
	binary.LittleEndian.PutUint32(to, uint32(len(entry)))
	copy(to[entryHead:], entry)
	return true
}

// empty hands what the journal holds to store, and makes room unless that fails.
func (j *journal) empty(store func(*batch) error) error {
	if j == nil || j.used == 0 {
		return nil
	}
	if err := store(&j.joined); err != nil {
		return err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.used, j.joined = 0, batch{records: j.joined.records[:0]}
	return nil
}

func (j *journal) copy() batch {
	if j == nil {
		return batch{}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	return batch{extent: j.joined.extent, records: slices.Clone(j.joined.records)}
}

// close leaves the file.
func (j *journal) close() error {
	if j == nil {
		return nil
	}
	return j.file.Close(-1)
}

// readJournal joins the batches in a journal's file, up to the first that is torn or left from before. Badger may
// have them already.
func readJournal(file []byte) (joined batch, err error) {
	var buffer []byte
	for len(file) >= entryHead {
		end := min(entryHead+int64(binary.LittleEndian.Uint32(file)), int64(len(file)))
		b, err := parseEntry(file[entryHead:end], &buffer)
		if errors.Is(err, codec.ErrNewer) {
			return batch{}, err
		}
		if follows := err == nil && (joined.First == 0 || b.First == joined.Last+1); !follows {
			break
		}
		joined.join(&b)
		file = file[end:]
	}
	return joined, nil
}

func parseEntry(entry []byte, buffer *[]byte) (b batch, err error) {
	value, err := unframe(entry)
	if err == nil {
		b, err = parseBatch(value)
	}
	if err == nil {
		err = b.unpack(buffer)
	}
	return b, err
}
