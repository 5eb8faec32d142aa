package ledger

import (
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"
)

func TestRetentionByAgeKeepsTheNumbering(t *testing.T) {
	opts := Options{Dir: t.TempDir(), MaxAge: 24 * time.Hour}
	l := openStill(t, opts)
	old := note("old")
	old.Time = old.Time.Add(-25 * time.Hour)
	commit(t, l, old)
	must(t, l.upkeep())
	wantAgents(t, l, "old") // its segment is still young

	l.live.opened = l.live.opened.Add(-maxSegmentAge)
	must(t, l.upkeep())
	must(t, l.upkeep())
	wantAgents(t, l)
	must(t, l.Close())
	if left, _ := filepath.Glob(filepath.Join(opts.Dir, "0*")); len(left) > 0 {
		t.Fatalf("%v stayed on disk", left)
	}

	l = openStill(t, opts)
	fresh := note("fresh")
	commit(t, l, fresh)
	must(t, l.rotate())
	must(t, l.upkeep())
	if wantAgents(t, l, "fresh"); fresh.Seq != 2 {
		t.Fatalf("number %d was given out after 1 had expired", fresh.Seq)
	}
}

func TestRetentionBySizeFreesTheDisk(t *testing.T) {
	const bound = 400 << 10
	l := openStill(t, Options{MaxBytes: bound})
	for range 8 {
		commit(t, l, note(noise(bound/segmentsPerBound)))
		must(t, l.upkeep())
	}
	must(t, l.upkeep())
	must(t, l.Close())
	var onDisk int64
	dirs, _ := filepath.Glob(filepath.Join(l.opts.Dir, "0*"))
	for _, dir := range dirs {
		onDisk += dirSize(dir)
	}
	kept := open(t, Options{Dir: l.opts.Dir, ReadOnly: true}).Segments()
	if onDisk > bound || onDisk != l.Health().Bytes || len(kept) != 3 || kept[2].Last != 8 {
		t.Fatalf("%d bytes on disk, %d reported, in %+v", onDisk, l.Health().Bytes, kept)
	}
}

// A fakeDisk has as much room as a test says. Other directories have plenty.
type fakeDisk struct {
	dir  string
	free atomic.Int64
}

func newDisk(t *testing.T, free int64) *fakeDisk {
	d := &fakeDisk{dir: t.TempDir()}
	d.free.Store(free)
	return d
}

func (d *fakeDisk) options() Options {
	return Options{Dir: d.dir, freeSpace: func(dir string) (int64, error) {
		if dir == d.dir {
			return d.free.Load(), nil
		}
		return 1 << 40, nil
	}}
}

func TestAFullDiskRefusesAndThenRecovers(t *testing.T) {
	for name, free := range map[string]int64{"nearly": roomToWrite - 1, "utterly": 0} {
		t.Run(name, func(t *testing.T) {
			d := newDisk(t, roomToWrite)
			l := openStill(t, d.options())
			commit(t, l, note("before"))

			d.free.Store(free)
			l.spaceChecked = time.Time{}
			last, err := l.Append(note("caught"))
			must(t, err)
			wantError(t, l.Commit(last), "is full", d.dir, "free some space")
			wantError(t, l.upkeep(), "is full")
			_, err = l.Append(note("refused"))
			wantError(t, err, "is full")
			wantError(t, l.Health().Err, "is full")
			wantError(t, l.SaveSnapshot(nil), "is full")
			wantAgents(t, l, "before")
			if sealed := l.Segments()[0].Sealed; sealed != (free > 0) {
				t.Fatalf("sealed is %v with %d bytes free", sealed, free)
			}

			d.free.Store(roomToWrite)
			must(t, l.upkeep())
			commit(t, l, note("after"))
			wantAgents(t, l, "before", "caught", "after")
		})
	}
}

func TestOpeningOnAFullDiskAfterACrash(t *testing.T) {
	d := newDisk(t, 0)
	must(t, os.CopyFS(d.dir, os.DirFS(crashed(t, "a", "b"))))
	l := open(t, d.options())
	wantError(t, l.Health().Err, "is full")
	wantAgents(t, l, "a", "b")
	scratch := filepath.Join(os.TempDir(), filepath.Base(l.allSegments()[0].dir))
	_, err := os.Stat(scratch)
	must(t, err)

	d.free.Store(roomToWrite)
	signal(l.upkeepWanted)
	eventually(t, "it resumes by itself", func() bool {
		_, err := os.Stat(l.segmentDir(1, openSuffix))
		return err != nil && l.Health().Err == nil
	})
	commit(t, l, note("c"))
	must(t, l.Close())
	if _, err := os.Stat(scratch); err == nil {
		t.Errorf("%s was left behind", scratch)
	}
	wantAgents(t, open(t, d.options()), "a", "b", "c")
}
