package rules

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

const (
	tableVersion = 1
	// endedMemory is how long an ended override is kept, so that a Redis which missed the end cannot bring it back.
	endedMemory = 7 * 24 * time.Hour
)

// A table holds the overrides by key. It has a file of its own, because a pause must outlast the ledger's retention.
type table struct {
	Version int              `json:"version"`
	Entries map[string]entry `json:"entries"`
}

// An entry is the last word on one key. Its Override is nil once that has ended.
type entry struct {
	Override *api.Override `json:"override"`
	Changed  time.Time     `json:"changed"`
}

// keyOf is equal for overrides that replace each other.
func keyOf(o *api.Override) string {
	if o.USD != "" {
		return o.Kind + ":$ " + o.Agent
	}
	if o.Kind == api.Limit {
		return o.Kind + ":" + o.Pool + " " + o.Agent
	}
	return o.Kind + ":" + o.Agent
}

func readTable(path string) (table, error) {
	t := table{Version: tableVersion}
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) || !isDir(filepath.Dir(path)) {
		data, err = []byte("{}"), nil
	}
	if err == nil {
		err = json.Unmarshal(data, &t)
	}
	if err == nil && t.Version != tableVersion {
		err = fmt.Errorf("it has format %d, from a newer ratelord", t.Version)
	}
	for _, o := range t.inForce() {
		if err == nil {
			_, err = compile(&o)
		}
	}
	if err != nil {
		return t, fmt.Errorf("reading the pauses and limits in %s: %w; remove the file to start without them",
			path, err)
	}
	if t.Entries == nil {
		t.Entries = map[string]entry{}
	}
	return t, nil
}

// write first forgets what ended long ago.
func (t table) write(path string, now time.Time) error {
	maps.DeleteFunc(t.Entries,
		func(_ string, e entry) bool { return e.Override == nil && now.Sub(e.Changed) > endedMemory })
	data, err := json.MarshalIndent(t, "", "  ")
	if err != nil {
		return err
	}
	return atomicfile.Write(path, append(data, '\n'), 0o600)
}

func (t table) inForce() (list []api.Override) {
	for _, key := range slices.Sorted(maps.Keys(t.Entries)) {
		if o := t.Entries[key].Override; o != nil {
			list = append(list, *o)
		}
	}
	return list
}

// isDir lets a data directory that cannot be used be reported by the code that opens it.
func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}
