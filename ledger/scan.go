package ledger

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/codec"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Query chooses records. The zero value chooses all.
type Query struct {
	// After and Through keep the records with an event numbered above After and, unless it is 0, at most Through.
	After, Through uint64
	// From and To keep the records at From or later, and before To.
	From, To time.Time
	// Types keeps the records with any of these types.
	Types event.Type
	// Held keeps the records with a verdict that is not a plain approval.
	Held bool
	// Reuse makes the scan quicker: a record is then valid only during the call, though its strings stay so.
	Reuse bool
}

// Scan calls visit with each record that the query chooses, oldest first, and stops at the first error.
// It sees all that was appended before it began, except what retention deletes meanwhile, and delays no writer.
func (l *Ledger) Scan(q Query, visit func(*event.Record) error) error {
	sc := scan{Query: q, visit: visit, from: math.MinInt64, to: math.MaxInt64}
	if q.Through == 0 {
		sc.Through = math.MaxUint64
	}
	if q.Types == 0 {
		sc.Types = math.MaxUint32
	}
	if !q.From.IsZero() {
		sc.from = q.From.UnixMilli()
	}
	if !q.To.IsZero() {
		sc.to = q.To.UnixMilli()
	}
	for _, s := range l.Segments() {
		if sc.wants(s.extent) {
			sc.After = max(sc.After, s.First-1)
			if err := sc.segment(s.segment, min(s.Last, sc.Through)); err != nil {
				return err
			}
		}
	}
	return nil
}

// A scan moves After on as it goes.
type scan struct {
	Query
	from, to int64
	visit    func(*event.Record) error
	decoder  *codec.Decoder
	file     bytes.Buffer
	unpacked []byte
	dir      string // being read
}

func (sc *scan) wants(e extent) bool {
	return e.Last > sc.After && e.First <= sc.Through && e.Latest >= sc.from && e.Earliest <= sc.to &&
		e.Types.Has(sc.Types) && (e.Held || !sc.Held)
}

// segment reads a piece at a time, since the segment may be sealed or deleted between two pieces.
func (sc *scan) segment(s *segment, through uint64) error {
	for sc.After < through {
		p, err := sc.fetch(s, through)
		if err != nil {
			return err
		}
		for _, b := range p.batches {
			if err := sc.batch(b); err != nil {
				return err
			}
		}
		if p.table != nil {
			if err := sc.table(p.table, min(p.reached, through)); err != nil {
				return err
			}
		}
		sc.After = max(sc.After, p.reached)
	}
	return nil
}

// A piece is batches of an open segment, or a table of a sealed one, up to the event numbered reached.
type piece struct {
	batches []batch
	table   []byte
	reached uint64
}

func (sc *scan) fetch(s *segment, through uint64) (p piece, err error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	sc.dir, p.reached = s.dir, through
	switch i := slices.IndexFunc(s.tables, func(t tableInfo) bool { return sc.wants(t.extent) }); {
	case s.broken != nil:
		return p, s.broken
	case s.store != nil:
		p.batches, p.reached, err = s.store.fetch(sc.After, through, sc.wants)
	case i >= 0 && !s.expired:
		p.reached = s.tables[i].Last
		p.table, err = s.tables[i].read(s.dir, &sc.file)
	}
	if err == nil {
		return p, nil
	}
	if _, err := os.Stat(s.dir); s.store == nil && errors.Is(err, fs.ErrNotExist) {
		// Deleted whole: by the operator, or by a writer while this ledger only reads.
		return piece{reached: through}, nil
	}
	return p, damagedSegment(s.dir, err)
}

func (sc *scan) table(data []byte, through uint64) error {
	r, err := newTableReader(data, sc.After)
	if err != nil {
		return damagedSegment(sc.dir, err)
	}
	defer r.close()
	for sc.After < through {
		b, err := r.next()
		if errors.Is(err, io.EOF) {
			err = missing(sc.After + 1)
		}
		if err != nil {
			return damagedSegment(sc.dir, err)
		}
		if sc.wants(b.extent) {
			if err := sc.batch(b); err != nil {
				return err
			}
		}
		sc.After = b.Last
	}
	return nil
}

func (sc *scan) batch(b batch) error {
	if err := b.unpack(&sc.unpacked); err != nil {
		return damagedSegment(sc.dir, err)
	}
	for next := b.First; next <= min(b.Last, sc.Through); {
		data, err := b.next()
		if err != nil {
			return damagedSegment(sc.dir, err)
		}
		seq, types := next, codec.Types(data)
		next += uint64(types.Count())
		if next-1 <= sc.After || !types.Has(sc.Types) {
			continue
		}
		if sc.decoder == nil || !sc.Reuse {
			sc.decoder = new(codec.Decoder)
		}
		r, err := sc.decoder.Decode(data, seq)
		if err != nil {
			return damagedSegment(sc.dir, err)
		}
		if sc.Held && !held(r) || !sc.From.IsZero() && r.Time.Before(sc.From) ||
			!sc.To.IsZero() && !r.Time.Before(sc.To) {
			continue
		}
		if err := sc.visit(r); err != nil {
			return err
		}
	}
	return nil
}
