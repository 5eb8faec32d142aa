package ledger

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// Records of one size put a new batch exactly where an old one began, and those that pack well take far less of the file
// than of a value.
func TestEveryCommitIsReadAndSurvivesAKillAsTheJournalIsWrittenOver(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for name, padding := range map[string]func() string{
		"one size":    func() string { return strings.Repeat("x", 700) },
		"packs well":  func() string { return strings.Repeat("x", 9<<10) },
		"every size":  func() string { return noise(1 << random.IntN(14)) },
		"beyond room": func() string { return noise([]int{1, 1, 1, 1, 1, journalBytes - 70, journalBytes}[random.IntN(7)]) },
	} {
		t.Run(name, func(t *testing.T) {
			l := openStill(t, Options{})
			var want []string
			for i := range 110 {
				r := note(fmt.Sprint(1000 + i))
				r.Intent.Path, want = padding(), append(want, r.Intent.Agent)
				commit(t, l, r)
				wantAgents(t, l, want...)
				if i%22 != 21 {
					continue
				}
				var log bytes.Buffer
				recovered := open(t, Options{Dir: asKilled(t, l), Logger: slog.New(slog.NewTextHandler(&log, nil))})
				wantAgents(t, recovered, want...)
				if must(t, recovered.Close()); log.Len() > 0 {
					t.Errorf("recovery logged %s", &log)
				}
			}
		})
	}
}

// A power cut can keep the journal's page and lose Badger's.
func TestAJournalThatFollowsAGapIsKeptAndTheLossReported(t *testing.T) {
	dir := crashed(t, "lost", noise(journalBytes), "kept")
	must(t, os.Remove(filepath.Join(dir, "00000001.open", "00001.mem")))
	var log bytes.Buffer
	wantAgents(t, open(t, Options{Dir: dir, Logger: slog.New(slog.NewTextHandler(&log, nil))}), "kept")
	if !strings.Contains(log.String(), "were lost") {
		t.Errorf("the log says %q", &log)
	}
}

func TestAScanMissesNothingThatMovesFromTheJournalMeanwhile(t *testing.T) {
	l := open(t, Options{})
	done := make(chan struct{})
	go func() {
		defer close(done)
		for r := note(strings.Repeat("x", 900)); l.Health().Seq < 5000; {
			if last, err := l.Append(r); err != nil || l.Commit(last) != nil {
				t.Error("a commit failed", err)
				return
			}
		}
	}()
	defer func() { <-done }()
	for seen := uint64(0); seen < 5000 && !t.Failed(); {
		must(t, l.Scan(Query{After: seen}, func(r *event.Record) error {
			if seen++; r.Seq != seen {
				return fmt.Errorf("event %d came in place of %d", r.Seq, seen)
			}
			return nil
		}))
	}
}

func FuzzJournal(f *testing.F) {
	l := openStill(f, Options{})
	commit(f, l, note("plain"), note(strings.Repeat("packed", packFrom)))
	journal := l.live.store.journal
	f.Add(bytes.Clone(journal.file.Data[:journal.used]))
	f.Fuzz(func(t *testing.T, file []byte) {
		if b, err := readJournal(file); err == nil && (b.packed || b.First == 0 && len(b.records) > 0) {
			t.Fatalf("read %d bytes as %+v", len(b.records), b.extent)
		}
	})
}
