package ledger

import (
	"encoding/binary"
	"errors"
	"slices"

	"github.com/klauspost/compress/s2"

	"github.com/ratelord/ratelord/internal/schema/codec"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// An extent says what a batch, table or segment holds, so that a Scan can pass over it.
// Times are bounds, not the first and last, since a clock can step back.
type extent struct {
	First    uint64     `json:"first"` // 0 while empty
	Last     uint64     `json:"last"`
	Earliest int64      `json:"earliest"` // Unix milliseconds
	Latest   int64      `json:"latest"`
	Types    event.Type `json:"types"`
	Held     bool       `json:"held"` // see Query.Held
}

// extend adds what comes next in sequence.
func (e *extent) extend(next extent) {
	if e.First == 0 {
		*e = next
		return
	}
	e.Last = next.Last
	e.Earliest, e.Latest = min(e.Earliest, next.Earliest), max(e.Latest, next.Latest)
	e.Types |= next.Types
	e.Held = e.Held || next.Held
}

func held(r *event.Record) bool { return r.Verdict != nil && r.Verdict.Decision != event.Approve }

// A batch is the records of one Badger value. The key is its last event's number, so that a seek finds the batch
// that holds an event. The value is the format version, the extent, and each record behind its length.
type batch struct {
	extent
	records []byte
	packed  bool // records is compressed
}

const (
	lengthSize = 3
	// Most of the CPU of a write to Badger goes to faulting in the pages of its log, so a batch that is large enough
	// to compress well is packed first. Smaller ones compress better later, together, in a table.
	packFrom = 1 << 10

	heldFlag   = 1
	packedFlag = 2
)

var errBadBatch = errors.New("a batch of records is malformed")

func batchKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

// add numbers a record from seq, and reports false if it is too large.
func (b *batch) add(r *event.Record, seq uint64) bool {
	start := len(b.records)
	b.records = codec.Append(append(b.records, 0, 0, 0), r)
	size := len(b.records) - start - lengthSize
	if size > maxRecordBytes {
		b.records = b.records[:start]
		return false
	}
	b.records[start], b.records[start+1], b.records[start+2] = byte(size), byte(size>>8), byte(size>>16)
	at := r.Time.UnixMilli()
	b.extend(extent{First: seq, Last: seq + uint64(r.Types.Count()) - 1, Earliest: at, Latest: at, Types: r.Types,
		Held: held(r)})
	return true
}

// join adds the batch that comes next. Neither may be packed.
func (b *batch) join(next *batch) {
	b.extend(next.extent)
	b.records = append(b.records, next.records...)
}

func (b *batch) appendValue(dst []byte) []byte {
	var flags uint64
	if b.Held {
		flags |= heldFlag
	}
	if len(b.records) >= packFrom {
		flags |= packedFlag
	}
	dst = append(dst, codec.Version)
	for _, n := range [...]uint64{b.First, b.Last - b.First, uint64(b.Earliest), uint64(b.Latest - b.Earliest),
		uint64(b.Types), flags} {
		dst = binary.AppendUvarint(dst, n)
	}
	if flags&packedFlag == 0 {
		return append(dst, b.records...)
	}
	dst = slices.Grow(dst, s2.MaxEncodedLen(len(b.records)))
	return append(dst, s2.Encode(dst[len(dst):cap(dst)], b.records)...)
}

// parseBatch returns a batch that points into value.
func parseBatch(value []byte) (batch, error) {
	if len(value) == 0 {
		return batch{}, errBadBatch
	}
	if err := codec.CheckVersion(value[0]); err != nil {
		return batch{}, err
	}
	value = value[1:]
	var n [6]uint64
	for i := range n {
		var size int
		if n[i], size = binary.Uvarint(value); size <= 0 {
			return batch{}, errBadBatch
		}
		value = value[size:]
	}
	e := extent{First: n[0], Last: n[0] + n[1], Earliest: int64(n[2]), Latest: int64(n[2] + n[3]),
		Types: event.Type(n[4]), Held: n[5]&heldFlag != 0}
	return batch{extent: e, records: value, packed: n[5]&packedFlag != 0}, nil
}

// unpack readies a parsed batch for next. It uses buffer, and grows it if need be.
func (b *batch) unpack(buffer *[]byte) (err error) {
	if !b.packed {
		return nil
	}
	if size, err := s2.DecodedLen(b.records); err != nil || size > largestMemTable {
		return errBadBatch
	}
	*buffer, err = s2.Decode(*buffer, b.records)
	b.records, b.packed = *buffer, false
	return err
}

// next takes the first record off the batch.
func (b *batch) next() (record []byte, err error) {
	if len(b.records) < lengthSize {
		return nil, errBadBatch
	}
	end := lengthSize + (int(b.records[0]) | int(b.records[1])<<8 | int(b.records[2])<<16)
	if end > len(b.records) {
		return nil, errBadBatch
	}
	record, b.records = b.records[lengthSize:end], b.records[end:]
	return record, nil
}
