package access

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

const (
	fileVersion = 1
	// endedMemory is how long an ended secret is kept, so that a node that was away cannot bring it back.
	endedMemory = 30 * 24 * time.Hour
	// keyPrefix begins the keys of the fleet's settings that are secrets.
	keyPrefix = "access:"
)

type file struct {
	Version int              `json:"version"`
	Secrets map[string]entry `json:"secrets"`
}

// An entry is the last word on one secret.
type entry struct {
	api.Access `json:"access,omitzero"`
	Revoked    bool      `json:"revoked,omitempty"`
	Changed    time.Time `json:"changed"`
}

// Open reads a data directory's secrets and writes nothing, since the directory may be another daemon's.
func Open(dataDir string) (*Keeper, error) {
	k := New()
	k.path = filepath.Join(dataDir, "access.json")
	return k, k.Reread()
}

// Reread takes up what another process has written. If that fails, nothing changes.
func (k *Keeper) Reread() error {
	k.changing.Lock()
	defer k.changing.Unlock()
	data, err := os.ReadFile(k.path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil
	}
	var stored file
	if err == nil {
		err = json.Unmarshal(data, &stored)
	}
	if err == nil && stored.Version != fileVersion {
		err = fmt.Errorf("it has format %d, and this ratelord reads %d", stored.Version, fileVersion)
	}
	entries := map[string]entry{}
	for hash, e := range stored.Secrets {
		if err == nil && !e.Revoked {
			err = check(&e.Access)
		}
		entries[hash] = e
	}
	if err != nil {
		return fmt.Errorf("reading %s: %w; restore it from a backup, or remove it to start with no secrets",
			k.path, err)
	}
	k.setEntries(entries)
	return nil
}

// write first forgets what ended long ago.
func (k *Keeper) write(entries map[string]entry, now time.Time) error {
	maps.DeleteFunc(entries, func(_ string, e entry) bool { return e.Revoked && now.Sub(e.Changed) > endedMemory })
	data, err := json.MarshalIndent(file{fileVersion, entries}, "", "  ")
	if err == nil {
		err = atomicfile.Write(k.path, append(data, '\n'), 0o600)
	}
	if err != nil {
		return fmt.Errorf("saving the secrets' hashes: %w", err)
	}
	return nil
}

// A Change is the last word on one secret, in the form in which nodes exchange it. Value is nil once it is revoked.
type Change struct {
	Key   string
	Value []byte
	At    time.Time
}

func (e entry) change(hash string) Change {
	c := Change{Key: keyPrefix + hash, At: e.Changed}
	if !e.Revoked {
		c.Value, _ = json.Marshal(e.Access) // strings and times
	}
	return c
}

// Changes lists the last word on every secret, for the fleet to weigh against its own.
func (k *Keeper) Changes() (changes []Change) {
	for hash, e := range k.current.Load().entries {
		changes = append(changes, e.change(hash))
	}
	return changes
}

// Adopt takes a change that another node made. It reports false for one that is not about a secret.
func (k *Keeper) Adopt(now time.Time, c Change) (ours bool, err error) {
	hash, ours := strings.CutPrefix(c.Key, keyPrefix)
	if !ours {
		return false, nil
	}
	e := entry{Revoked: c.Value == nil, Changed: c.At}
	if !e.Revoked {
		if err := json.Unmarshal(c.Value, &e.Access); err != nil {
			return true, err
		}
		if err := check(&e.Access); err != nil {
			return true, err
		}
	}
	k.changing.Lock()
	defer k.changing.Unlock()
	entries := maps.Clone(k.current.Load().entries)
	if entries[hash].Revoked { // which is final, whatever the clocks say
		return true, nil
	}
	entries[hash] = e
	err = k.write(entries, now)
	k.setEntries(entries)
	return true, err
}
