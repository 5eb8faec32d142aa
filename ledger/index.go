package ledger

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/ratelord/ratelord/internal/schema/codec"
)

const (
	indexName = "index"
	tableExt  = ".sst"
)

// tableInfo is one entry of a sealed segment's index.
type tableInfo struct {
	Name     string `json:"name"`
	Checksum uint32 `json:"checksum"`
	extent
}

// describeTable reads a whole table, and fails unless its events follow on from each other.
func describeTable(data []byte) (info tableInfo, err error) {
	r, err := newTableReader(data, 0)
	if err != nil {
		return info, err
	}
	defer r.close()
	for b, err := r.next(); !errors.Is(err, io.EOF); b, err = r.next() {
		if err != nil {
			return info, err
		} else if info.First != 0 && b.First != info.Last+1 {
			return info, missing(info.Last + 1)
		}
		info.extend(b.extent)
	}
	if info.First == 0 {
		return info, errBadBatch
	}
	info.Checksum = crc32.Checksum(data, castagnoli)
	return info, nil
}

// indexTables lists a directory's tables by sequence. It leaves out those that are unreadable or repeat another,
// as a crash can leave them; complete tells whether anything is lost by that.
func indexTables(dir string) ([]tableInfo, error) {
	var tables []tableInfo
	err := eachFile(dir, tableExt, func(name string, data []byte) error {
		info, err := describeTable(data)
		if errors.Is(err, codec.ErrNewer) {
			return err
		} else if err == nil {
			info.Name = name
			tables = append(tables, info)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(tables,
		func(a, b tableInfo) int { return cmp.Or(cmp.Compare(a.First, b.First), cmp.Compare(b.Last, a.Last)) })
	var reached uint64
	return slices.DeleteFunc(tables, func(t tableInfo) bool {
		repeats := t.Last <= reached
		reached = max(reached, t.Last)
		return repeats
	}), nil
}

// complete reports whether tables follow on from each other and, unless first is 0, hold events first to last.
func complete(tables []tableInfo, first, last uint64) bool {
	for i := 1; i < len(tables); i++ {
		if tables[i].First != tables[i-1].Last+1 {
			return false
		}
	}
	return first == 0 || len(tables) > 0 && tables[0].First <= first && tables[len(tables)-1].Last >= last
}

// writeIndex leaves only the given tables and their index in a directory.
func writeIndex(dir string, tables []tableInfo) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !slices.ContainsFunc(tables, func(t tableInfo) bool { return t.Name == entry.Name() }) {
			if err := os.Remove(filepath.Join(dir, entry.Name())); err != nil {
				return err
			}
		}
	}
	index, err := json.Marshal(tables)
	if err != nil {
		return err
	}
	return writeChecked(filepath.Join(dir, indexName), index)
}

func readIndex(dir string) (tables []tableInfo, err error) {
	index, err := readChecked(filepath.Join(dir, indexName))
	if err == nil {
		err = json.Unmarshal(index, &tables)
	}
	if err != nil {
		return nil, damagedSegment(dir, fmt.Errorf("%s: %w", indexName, err))
	}
	return tables, nil
}

func (t tableInfo) read(dir string, buffer *bytes.Buffer) ([]byte, error) {
	data, err := readInto(buffer, filepath.Join(dir, t.Name))
	if err == nil && crc32.Checksum(data, castagnoli) != t.Checksum {
		err = fmt.Errorf("%s: %w", t.Name, errChecksum)
	}
	return data, err
}
