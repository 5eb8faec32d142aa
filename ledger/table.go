package ledger

import (
	"errors"
	"io"

	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"
)

// This file alone depends on Badger's table format, which Badger does not promise to keep. So the tests that open
// testdata/v1 must pass before Badger is upgraded.
//
// Opening a sealed segment as a read-only database was measured instead, on 200,000 events in 6 tables. It took 1.6
// times the CPU to read them all (33 ms against 21) and 1.3 times to find one, and allocated no more. It also refuses
// segments of format 1, which have no manifest, skips a table with a bad checksum in silence, panics on a goroutine of
// its own at other damage, and on Windows always writes.

// A tableReader gives a table's batches in order.
type tableReader struct {
	it      *table.Iterator
	started bool
}

// catchPanic turns a panic of Badger's, at bytes that it did not expect, into an error.
func catchPanic(err *error) {
	if recover() != nil {
		*err = errors.New("it is not a readable table")
	}
}

// newTableReader starts at the batch that holds event after+1.
func newTableReader(data []byte, after uint64) (r tableReader, err error) {
	defer catchPanic(&err)
	t, err := table.OpenInMemoryTable(data, 0,
		&table.Options{Compression: compression, BlockSize: blockBytes, ChkMode: options.OnBlockRead})
	if err != nil {
		return r, err
	}
	r.it = t.NewIterator(table.NOCACHE)
	r.it.Seek(y.KeyWithTs(batchKey(after+1), 1))
	return r, nil
}

// next returns io.EOF at the end. The batch is valid until the next call.
func (r *tableReader) next() (b batch, err error) {
	defer catchPanic(&err)
	if r.started {
		r.it.Next()
	}
	if r.started = true; !r.it.Valid() {
		return b, io.EOF
	}
	return parseBatch(r.it.Value().Value)
}

func (r *tableReader) close() { r.it.Close() }
