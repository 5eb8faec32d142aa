package ledger

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/ratelord/ratelord/internal/schema/codec"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const victimEnv = "LEDGER_TEST_VICTIM"

func TestMain(m *testing.M) {
	if dir := os.Getenv(victimEnv); dir != "" {
		writeUntilKilled(dir)
	}
	os.Exit(m.Run())
}

// writeUntilKilled prints the number and name of each record once it is committed.
func writeUntilKilled(dir string) {
	l, err := Open(Options{Dir: dir, segmentEvents: 300})
	if err != nil {
		panic(err)
	}
	for range 4 {
		go func() {
			for path := noise(10 << 10); ; {
				r := note(fmt.Sprint(rand.Uint64()))
				if rand.IntN(4) > 0 { // mostly large, so that kills also fall while Badger writes a table
					r.Intent.Path = path
				}
				last, err := l.Append(r)
				if err := errors.Join(err, l.Commit(last)); err != nil {
					panic(err)
				}
				fmt.Println(last, r.Intent.Agent)
			}
		}()
	}
	select {}
}

func TestKillLosesNothingThatWasCommitted(t *testing.T) {
	dir := t.TempDir()
	promised := map[uint64]string{}
	for _, lines := range []int{1, 190, 305, 420, 1 + rand.IntN(700)} {
		victim := exec.Command(os.Args[0])
		victim.Env, victim.Stderr = append(os.Environ(), victimEnv+"="+dir), os.Stderr
		stdout, err := victim.StdoutPipe()
		must(t, err)
		must(t, victim.Start())
		for out := bufio.NewScanner(stdout); out.Scan(); {
			var seq uint64
			var name string
			if _, err := fmt.Sscan(out.Text(), &seq, &name); err != nil || promised[seq] != "" {
				t.Errorf("%q is malformed or repeats a number: %v", out.Text(), err)
			}
			promised[seq] = name
			if lines--; lines == 0 {
				must(t, victim.Process.Kill())
			}
		}
		if err := victim.Wait(); lines > 0 {
			t.Fatal("the writer ended by itself:", err)
		}
	}

	var seen uint64
	must(t, open(t, Options{Dir: dir, ReadOnly: true}).Scan(Query{}, func(r *event.Record) error {
		if seen++; r.Seq != seen || promised[seen] != "" && promised[seen] != r.Intent.Agent {
			return fmt.Errorf("found %d %s in place of %d %s", r.Seq, r.Intent.Agent, seen, promised[seen])
		}
		delete(promised, seen)
		return nil
	}))
	if strays, _ := filepath.Glob(filepath.Join(dir, "0*.*")); len(promised) > 0 || len(strays) > 0 {
		t.Fatalf("%d committed records are missing; left over: %v", len(promised), strays)
	}
}

// crashed returns a directory as a kill would leave it, with these records in its open segment.
func crashed(t *testing.T, agents ...string) string { return crashedWith(t, Options{}, agents...) }

func crashedWith(t *testing.T, opts Options, agents ...string) string {
	l := openStill(t, opts)
	for _, agent := range agents {
		commit(t, l, note(agent))
	}
	return asKilled(t, l)
}

func asKilled(t *testing.T, l *Ledger) string {
	must(t, l.saveHead(false))
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS(l.opts.Dir)))
	return dir
}

func change(t *testing.T, path string, edit func([]byte) []byte) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	data = edit(data)
	must(t, os.WriteFile(path, data, 0o600))
	return data
}

func flip(data []byte) []byte { data[len(data)/2] ^= 1; return data }

func fromTheFuture(data []byte) []byte {
	data[0] = codec.Version + 1
	data = data[:len(data)-crc32.Size]
	return binary.BigEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
}

func TestFilesThatAKillLeftHalfMadeDoNoHarm(t *testing.T) {
	dir := crashed(t, "a")
	for name, content := range map[string]string{"00000001.open/00002.mem": "", "00000001.open/000002.vlog": "", "00000001.open/000001.sst": "half a table",
		"00000001.open/MANIFEST": "", "00000001.recovering/index": "", "00000002.open/00001.mem": "", "00000003.expired/index": ""} {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
		must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	l := open(t, Options{Dir: dir})
	commit(t, l, note("b"))
	wantAgents(t, l, "a", "b")
	must(t, l.Close())
	if strays, _ := filepath.Glob(filepath.Join(dir, "0*.*")); len(strays) > 0 {
		t.Fatal("left over:", strays)
	}
}

func TestADamagedLogIsReportedAndKept(t *testing.T) {
	for name, sync := range map[string]bool{"00001.mem": true, journalName: false} {
		dir := crashedWith(t, Options{Sync: sync}, "first", "second", "third")
		spoilt := change(t, filepath.Join(dir, "00000001.open", name), func(log []byte) []byte {
			return bytes.Replace(log, []byte("second"), []byte("secand"), 1)
		})
		kept := filepath.Join(dir, "00000001.damaged")
		for range 2 {
			var log bytes.Buffer
			l := open(t, Options{Dir: dir, Logger: slog.New(slog.NewTextHandler(&log, nil))})
			wantAgents(t, l, "first")
			must(t, l.Close())
			if !strings.Contains(log.String(), "were lost") || !strings.Contains(log.String(), filepath.Base(kept)) || l.Health().Seq != 3 {
				t.Fatalf("at event %d the log says %q", l.Health().Seq, &log)
			}
		}
		if original, err := os.ReadFile(filepath.Join(kept, name)); !bytes.Equal(original, spoilt) {
			t.Fatal("the original was not kept as it was:", err)
		}
	}
}

func TestDamageToSealedFilesIsNamedWithItsFix(t *testing.T) {
	for _, c := range []struct {
		file string
		edit func([]byte) []byte
		want string
	}{
		{"00000001/000001.sst", flip, "move it out"},
		{"00000001/000001.sst", func([]byte) []byte { return nil }, "move it out"},
		{"00000001/index", flip, "move it out"},
		{"00000001/index", fromTheFuture, "upgrade ratelord"},
		{"head", flip, "delete that file"},
		{"snapshot", flip, "delete that file"},
		{"snapshot", fromTheFuture, "upgrade ratelord"},
	} {
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
		spoilt := change(t, filepath.Join(dir, c.file), c.edit)
		l, err := Open(Options{Dir: dir})
		if err == nil {
			_, err = l.Snapshot()
			saveErr := l.SaveSnapshot([]byte("new"))
			if (err == nil) != (saveErr == nil) {
				t.Errorf("reading the snapshot gave %v, but replacing it %v", err, saveErr)
			}
			err = errors.Join(err, l.Scan(Query{}, func(*event.Record) error { return nil }), l.Close())
		}
		wantError(t, err, filepath.Join(dir, strings.Split(c.file, "/")[0]), c.want)
		if now, _ := os.ReadFile(filepath.Join(dir, c.file)); !bytes.Equal(now, spoilt) {
			t.Errorf("the damaged %s was overwritten", c.file)
		}

		must(t, os.RemoveAll(filepath.Join(dir, strings.Split(c.file, "/")[0])))
		l = open(t, Options{Dir: dir})
		must(t, l.Scan(Query{}, func(*event.Record) error { return nil }))
		must(t, l.SaveSnapshot(nil))
	}
}

func TestABatchOfANewerFormatIsRefused(t *testing.T) {
	_, err := parseBatch([]byte{codec.Version + 1})
	wantError(t, damagedSegment("dir", err), "newer ratelord", "upgrade")
}

func TestSnapshots(t *testing.T) {
	l := openStill(t, Options{})
	if data, err := l.Snapshot(); data != nil || err != nil {
		t.Fatalf("a new ledger has the snapshot %q, %v", data, err)
	}
	last, err := l.Append(note("a"))
	must(t, errors.Join(err, l.SaveSnapshot([]byte("one")), l.SaveSnapshot([]byte("two"))))
	if l.committed.Load() != last {
		t.Error("the snapshot is ahead of the events")
	}
	must(t, l.Close())
	if data, err := open(t, l.opts).Snapshot(); string(data) != "two" {
		t.Fatalf("got %q, %v", data, err)
	}
}

// testdata/v1 has a sealed segment, with a plain and a packed batch, and one that a kill left open.
// Every later release must read it, so it is never made again.
func TestFormatVersion1StaysReadable(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	l := open(t, Options{Dir: dir})
	var records []*event.Record
	must(t, l.Scan(Query{}, func(r *event.Record) error { records = append(records, r); return nil }))
	snapshot, err := l.Snapshot()
	if len(records) != 44 || l.Health().Seq != 88 || string(snapshot) != "state" {
		t.Fatalf("read %d records up to %d, and the snapshot %q, %v", len(records), l.Health().Seq, snapshot, err)
	}
	for i := 0; i < len(records); i += 2 {
		decided, used := records[i], records[i+1]
		if !decided.Time.Equal(time.Unix(1_800_000_000+int64(i/2), 123)) || decided.Intent.Agent != fmt.Sprint("agent-", i/2) ||
			decided.Verdict.Decision != event.Approve || decided.Verdict.Pools[0].Limit != 5000 || used.Usage.Status != 200 || used.Limits[0].Resource != "core" {
			t.Fatalf("request %d reads as %+v and %+v", i/2, decided, used)
		}
	}
}

// testdata/release2 was left by a kill after its journal had once been emptied into Badger. So the older events are in
// Badger, and the newer are in the journal, before the remains of its first round. It is never made again.
func TestTheJournalOfRelease2StaysReadable(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("testdata/release2")))
	l := open(t, Options{Dir: dir})
	answered := 0
	must(t, l.Scan(Query{}, func(r *event.Record) error {
		if !r.Types.Has(event.UsageObserved) {
			return nil
		}
		if r.Intent.Agent != fmt.Sprint("agent-", answered) || r.Usage.Status != 200 || r.Usage.Cost != 1 {
			t.Errorf("request %d reads as %+v and %+v", answered, r.Intent, r.Usage)
		}
		answered++
		return nil
	}))
	if seq := l.Health().Seq; answered != 500 || seq != 2002 {
		t.Errorf("read %d of 500 requests, and %d of 2002 events", answered, seq)
	}
}

func TestALogOfTheLargestSizeEverWrittenIsRecovered(t *testing.T) {
	l := &Ledger{opts: Options{Dir: t.TempDir(), Logger: slog.Default()}}
	db, err := badger.OpenManaged(badger.DefaultOptions(l.segmentDir(1, openSuffix)).WithLogger(nil).
		WithMemTableSize(2 << 20).WithValueThreshold(300 << 10).WithValueLogFileSize(1 << 20).WithBlockCacheSize(1 << 20))
	must(t, err)
	defer db.Close()
	for first := uint64(1); first <= 21; first += 3 {
		var b batch
		for i := range uint64(3) {
			b.add(note(noise(90<<10)), first+i)
		}
		must(t, (&store{db: db}).put(&b))
	}
	killed := t.TempDir()
	must(t, os.CopyFS(killed, os.DirFS(l.opts.Dir)))
	events := 0
	must(t, open(t, Options{Dir: killed}).Scan(Query{}, func(*event.Record) error { events++; return nil }))
	if events != 21 {
		t.Errorf("%d of 21 events were recovered", events)
	}
}
