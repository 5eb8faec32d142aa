//go:build unix

package ledger

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"testing"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// takeDescriptors leaves the whole process only so many, so its test may not be parallel.
func takeDescriptors(t *testing.T, leave int) (giveBack func()) {
	t.Helper()
	runtime.GC() // closes the files that earlier tests dropped
	var limit syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 256, Max: limit.Max}))
	var taken []*os.File
	for {
		file, err := os.Open(os.DevNull)
		if err != nil {
			break
		}
		taken = append(taken, file)
	}
	for _, file := range taken[:leave] {
		file.Close()
	}
	giveBack = sync.OnceFunc(func() {
		must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))
		for _, file := range taken[leave:] {
			file.Close()
		}
	})
	t.Cleanup(giveBack)
	return giveBack
}

// commitUntilRefused returns the agents of all that it appended, the one whose commit failed included.
func commitUntilRefused(t *testing.T, l *Ledger) (agents []string, refusal error) {
	t.Helper()
	for refusal == nil {
		r := note(fmt.Sprint(len(agents)))
		r.Intent.Path = noise(20 << 10)
		last, err := l.Append(r)
		must(t, err)
		agents = append(agents, r.Intent.Agent)
		refusal = l.Commit(last)
		if l.Health().Bytes > 4*memTableBytes {
			t.Fatal("Badger never needed a new file")
		}
	}
	return agents, refusal
}

func TestWithNoDescriptorsCommitsAreRefusedAndThenResume(t *testing.T) {
	for name, durable := range map[string]bool{"with a journal": false, "with Sync": true} {
		t.Run(name, func(t *testing.T) {
			l := openStill(t, Options{Sync: durable})
			scan := func() error { return l.Scan(Query{}, func(*event.Record) error { return nil }) }
			giveBack := takeDescriptors(t, 0)
			var reader sync.WaitGroup
			reader.Go(func() {
				for scan() == nil && !t.Failed() {
					continue // a read may begin at any moment of the write that fails
				}
			})
			want, refusal := commitUntilRefused(t, l)
			reader.Wait()
			wantError(t, refusal, "too many open files", "ulimit -n")
			wantError(t, l.upkeep(), "too many open files")
			wantError(t, l.Health().Err, "too many open files")
			wantError(t, scan(), "until the ledger can be written again")

			giveBack()
			_ = l.upkeep() // it reports the segment that it could not seal, and recovers it
			must(t, l.upkeep())
			commit(t, l, note("after"))
			wantAgents(t, l, append(want, "after")...)
			must(t, l.Close())
			if strays, _ := filepath.Glob(filepath.Join(l.opts.Dir, "*[.-]*")); len(strays) > 0 {
				t.Error("left over:", strays)
			}
		})
	}
}

func TestClosingWithNoDescriptorsLosesNoCommit(t *testing.T) {
	l := openStill(t, Options{})
	giveBack := takeDescriptors(t, 0)
	want, _ := commitUntilRefused(t, l)
	wantError(t, l.Close(), "too many open files")
	killed := l.opts
	killed.Dir = t.TempDir()
	giveBack()
	// The Badger that was left open goes on to write its table, as that of a process that has ended would not.
	eventually(t, "Badger is at rest", func() bool {
		logs, _ := filepath.Glob(filepath.Join(l.live.dir, "*.mem"))
		return len(logs) == 0
	})
	must(t, os.CopyFS(killed.Dir, os.DirFS(l.opts.Dir)))
	wantAgents(t, open(t, killed), want[:len(want)-1]...)
}

func TestWithFewDescriptorsAFullSegmentStaysOpen(t *testing.T) {
	l := openStill(t, Options{segmentEvents: 1})
	want := []string{"first"}
	commit(t, l, note("first"))
	for spare := range spareFiles {
		giveBack := takeDescriptors(t, spare)
		want = append(want, fmt.Sprint(spare))
		commit(t, l, note(fmt.Sprint(spare)))
		wantError(t, l.upkeep(), "too many open files")
		giveBack()
	}
	takeDescriptors(t, spareFiles)
	must(t, l.upkeep())
	if !l.Segments()[0].Sealed {
		t.Error("the segment is still open")
	}
	wantAgents(t, l, want...)
}

func TestRecoveryWithFewDescriptorsBlamesNoFile(t *testing.T) {
	dir := crashed(t, "a", "b")
	for spare := range spareFiles {
		giveBack := takeDescriptors(t, spare)
		_, err := Open(Options{Dir: dir})
		giveBack()
		wantError(t, err, "too many open files")
	}
	wantAgents(t, open(t, Options{Dir: dir}), "a", "b")
}
