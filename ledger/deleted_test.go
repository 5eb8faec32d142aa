//go:build unix

package ledger

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func TestDeletingFilesLosesOnlySealedEvents(t *testing.T) {
	for name, c := range map[string]struct {
		pattern     string
		keepsSealed bool
	}{
		"the open segment": {"*.open", true}, "its files": {"*.open/*", true}, "the lock": {"lock", true}, "the head": {"head", true},
		"a sealed segment": {"00000001", false}, "all that is in it": {"*", false}, "the directory": {".", false},
	} {
		for _, foundBy := range []string{"a commit", "upkeep", "Close"} {
			t.Run(name+" found by "+foundBy, func(t *testing.T) {
				opts := Options{Dir: filepath.Join(t.TempDir(), "ledger")}
				l := openStill(t, opts)
				commit(t, l, note("sealed"))
				must(t, l.rotate())
				sealed, want := l.Segments()[0], []string{"sealed", "small"}
				commit(t, l, note("small"))
				for range 13 { // more than a memtable and the journal
					want = append(want, noise(100<<10))
					commit(t, l, note(want[len(want)-1]))
				}
				eventually(t, "a table is written", func() bool { return len(l.live.store.db.Tables()) > 0 })
				doomed, _ := filepath.Glob(filepath.Join(opts.Dir, c.pattern))
				for _, path := range doomed {
					must(t, os.RemoveAll(path))
				}
				if !c.keepsSealed {
					want = want[1:]
				}
				must(t, l.SaveSummary(sealed, []byte("x")))

				switch foundBy {
				case "a commit":
					l.spaceChecked, want = time.Time{}, append(want, "after")
					commit(t, l, note("after"))
					wantAgents(t, l, want...)
				case "upkeep":
					must(t, l.upkeep())
					if kept := l.Segments()[0].First == 1; kept != c.keepsSealed {
						t.Errorf("the sealed segment is listed: %v", kept)
					}
					if _, err := Open(opts); !errors.Is(err, ErrInUse) {
						t.Errorf("a second writer got %v", err)
					}
				}
				must(t, l.Close())
				wantAgents(t, open(t, opts), want...)
			})
		}
	}
}

func TestADisplacedLedgerLeavesItsSuccessorAlone(t *testing.T) {
	data := filepath.Join(t.TempDir(), "data")
	opts := Options{Dir: filepath.Join(data, "ledger")}
	l := openStill(t, opts)
	commit(t, l, note("old"))
	must(t, os.RemoveAll(data))
	wantError(t, l.upkeep(), "deleted", "restart")
	wantError(t, l.Health().Err, "deleted")

	successor := openStill(t, opts)
	commit(t, successor, note("new"))
	before := listing(t, data)
	wantError(t, l.upkeep(), "replaced")
	wantError(t, l.SaveSnapshot([]byte("old")), "replaced")
	wantError(t, l.Close(), "replaced")
	if after := listing(t, data); !slices.Equal(before, after) {
		t.Fatalf("it changed\n%v into\n%v", before, after)
	}
	wantAgents(t, successor, "new")
}
