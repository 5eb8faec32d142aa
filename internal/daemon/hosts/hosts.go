// Package hosts keeps the governed hosts: those of --host, with an operator's changes on top. The data directory
// remembers both, and the CA is kept bound to them.
package hosts

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/util/atomicfile"
)

// maxChanges bounds the file. Each host is a name in the CA, which every client must parse.
const maxChanges = 256

// A Change is an operator's last word on a host.
type Change struct {
	// Host is NAME[:PORT]=PROVIDER.
	Host    string    `json:"host"`
	Removed bool      `json:"removed,omitempty"`
	At      time.Time `json:"at"`
}

// file is what hosts.json holds.
type file struct {
	Given []string `json:"given"`
	// Changes are by the host's name, and Since by that name without a port.
	Changes map[string]Change    `json:"changes,omitempty"`
	Since   map[string]time.Time `json:"since,omitempty"`
}

// A Keeper is safe for concurrent use.
type Keeper struct {
	path, caDir string
	// OnChange puts hosts in force. It must be set before the first Apply.
	OnChange func(provider.Hosts, *certs.Authority) error

	changing sync.Mutex
	file     file
	current  atomic.Pointer[provider.Hosts]
}

// Open writes nothing. Without given hosts, those last given count.
func Open(dataDir, caDir string, given provider.Hosts) (*Keeper, error) {
	k := &Keeper{path: filepath.Join(dataDir, "hosts.json"), caDir: caDir}
	k.file = file{Given: []string{provider.DefaultHost()}, Changes: map[string]Change{}, Since: map[string]time.Time{}}
	data, err := os.ReadFile(k.path)
	if err == nil {
		err = json.Unmarshal(data, &k.file)
	} else if _, statErr := os.Lstat(k.path); statErr != nil {
		err = nil // what is wrong with the directory is for the ledger to say
	}
	if len(given) > 0 {
		k.file.Given = nil
	}
	for _, h := range given {
		k.file.Given = append(k.file.Given, h.String())
		delete(k.file.Changes, h.Name)
	}
	var hosts provider.Hosts
	if err == nil {
		hosts, err = k.file.hosts(given)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; mend it, or delete it and name the hosts again", k.path, err)
	}
	k.current.Store(&hosts)
	return k, nil
}

// hosts keeps the providers of those known, since a provider holds what it has learnt.
func (f *file) hosts(known provider.Hosts) (provider.Hosts, error) {
	all, err := provider.ParseHosts(f.Given)
	if err != nil {
		return nil, err
	}
	oldestFirst := func(x, y Change) int { return cmp.Or(x.At.Compare(y.At), cmp.Compare(x.Host, y.Host)) }
	for _, c := range slices.SortedFunc(maps.Values(f.Changes), oldestFirst) {
		h, err := provider.ParseHost(c.Host)
		if err != nil {
			return nil, err
		}
		all = slices.DeleteFunc(all, func(other provider.Host) bool { return other.Name == h.Name })
		if !c.Removed {
			all = append(all, h)
		}
	}
	for i, h := range all {
		if before := known.Find(h.Name); before != nil && before.Service == h.Service {
			all[i].Provider = before.Provider
		}
		all[i].Since = f.Since[h.Hostname()]
	}
	if len(all) == 0 {
		return nil, errors.New("no host would be left; add another first")
	}
	return all, nil
}

// Hosts returns those in force.
func (k *Keeper) Hosts() provider.Hosts { return *k.current.Load() }

// Changes lists the last word on each host, by its name.
func (k *Keeper) Changes() map[string]Change {
	k.changing.Lock()
	defer k.changing.Unlock()
	return maps.Clone(k.file.Changes)
}

// Apply makes changes, given by name, and puts the result in force. Without any it is the start of a daemon.
func (k *Keeper) Apply(now time.Time, changes map[string]Change) error {
	k.changing.Lock()
	defer k.changing.Unlock()
	next := file{Given: k.file.Given, Changes: map[string]Change{}, Since: map[string]time.Time{}}
	maps.Copy(next.Changes, k.file.Changes)
	maps.Copy(next.Changes, changes)
	maps.Copy(next.Since, k.file.Since)
	if len(next.Changes) > maxChanges {
		return fmt.Errorf("%s has %d hosts already; take those that were removed out of it", k.path, maxChanges)
	}
	hosts, err := next.hosts(k.Hosts())
	if err != nil {
		return err
	}
	names := hosts.Hostnames()
	dropped := slices.DeleteFunc(k.Hosts().Hostnames(), func(name string) bool { return slices.Contains(names, name) })
	added, err := certs.Reissue(k.caDir, names, dropped)
	if err != nil {
		return err
	}
	authority, err := certs.Open(k.caDir, names)
	if err != nil {
		return err
	}
	for i, h := range hosts {
		if slices.Contains(added, h.Hostname()) {
			// Run ids tell the time to a millisecond.
			hosts[i].Since = now.Truncate(time.Millisecond)
			next.Since[h.Hostname()] = hosts[i].Since
		}
	}
	// A daemon must start on a full disk, since it is the way to read its ledger.
	if err := k.write(&next); err != nil && len(changes) > 0 {
		return err
	}
	k.file = next
	k.current.Store(&hosts)
	return k.OnChange(hosts, authority)
}

func (k *Keeper) write(f *file) error {
	data, err := json.MarshalIndent(f, "", "  ")
	if old, _ := os.ReadFile(k.path); err != nil || slices.Equal(old, data) {
		return err
	}
	if err := atomicfile.Write(k.path, data, 0o600); err != nil {
		return fmt.Errorf("remembering the hosts: %w", err)
	}
	return nil
}
