package ledger

import (
	"bytes"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// Records of one size put a new batch exactly where an old one began, and those that pack well take far less of the file
// than of a value.
func TestCommitsAreReadAndSurviveAKillAsTheJournalIsWrittenOver(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for name, c := range map[string]struct {
		commits int
		padding func() string
	}{
		"one size":   {160, func() string { return strings.Repeat("x", 900) }},
		"packs well": {40, func() string { return strings.Repeat("x", 9<<10) }},
		"every size": {60, func() string { return noise(1 << random.IntN(17)) }},
		"largest":    {12, func() string { return noise([]int{1, journalBytes / 2, maxRecordBytes - 100}[random.IntN(3)]) }},
	} {
		t.Run(name, func(t *testing.T) {
			l := openStill(t, Options{})
			var want []string
			for i := range c.commits {
				r := note(fmt.Sprint(1000 + i))
				r.Intent.Path, want = c.padding(), append(want, r.Intent.Agent)
				commit(t, l, r)
				wantAgents(t, l, want...)
				if (i+1)%(c.commits/4) != 0 {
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
	last := noise(journalBytes / 2)
	dir := crashed(t, noise(journalBytes/2), last)
	must(t, os.Remove(filepath.Join(dir, "00000001.open", "00001.mem")))
	var log bytes.Buffer
	wantAgents(t, open(t, Options{Dir: dir, Logger: slog.New(slog.NewTextHandler(&log, nil))}), last)
	if !strings.Contains(log.String(), "were lost") {
		t.Errorf("the log says %q", &log)
	}
}

// A file that was cut short raises the same fault as a full disk.
func TestAFaultInTheJournalSendsTheCommitToBadger(t *testing.T) {
	l := openStill(t, Options{})
	commit(t, l, note("before"))
	must(t, os.Truncate(filepath.Join(l.live.dir, journalName), 0))
	commit(t, l, note("after"))
	wantAgents(t, open(t, Options{Dir: asKilled(t, l)}), "before", "after")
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

func TestAJournalCutAnywhereGivesTheCommitsBeforeTheCut(t *testing.T) {
	l := openStill(t, Options{})
	journal := l.live.store.journal
	var ends []int
	for _, agent := range []string{"plain", strings.Repeat("packed", packFrom), "last"} {
		commit(t, l, note(agent))
		ends = append(ends, journal.used)
	}
	for cut := range journal.used + 1 {
		whole, _ := slices.BinarySearch(ends, cut+1)
		for _, rest := range [][]byte{nil, bytes.Repeat([]byte{0xff}, 2000)} {
			b, err := readJournal(slices.Concat(journal.file.Data[:cut], rest))
			// The filling can happen to be the bytes that were cut off.
			if must(t, err); b.Last != uint64(whole) && journal.file.Data[cut] != 0xff {
				t.Fatalf("cut at %d of %v, it gives events up to %d", cut, ends, b.Last)
			}
		}
	}
}
