package governor

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// maxKnownIdentities bounds the table of owners. An identity dropped from it costs one more lookup.
const maxKnownIdentities = 16384

// An ownerTable remembers whose each identity is, so that a restart does not ask again.
type ownerTable struct {
	mu      sync.RWMutex
	entries map[string]ownerEntry
}

type ownerEntry struct {
	Owner  string
	Learnt time.Time
}

func (b *ownerTable) put(identity string, entry ownerEntry) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.entries == nil {
		b.entries = map[string]ownerEntry{}
	}
	if len(b.entries) >= maxKnownIdentities {
		byAge := slices.SortedFunc(maps.Keys(b.entries), func(x, y string) int {
			return b.entries[x].Learnt.Compare(b.entries[y].Learnt)
		})
		for _, old := range byAge[:len(byAge)/4] {
			delete(b.entries, old)
		}
	}
	b.entries[identity] = entry
}

func (b *ownerTable) copy() map[string]ownerEntry {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return maps.Clone(b.entries)
}

func (g *Governor) learnOwner(r *event.Record) {
	g.owners.put(r.Intent.Identity, ownerEntry{r.Intent.Owner, r.Time})
	if g.opts.Fleet != nil {
		g.opts.Fleet.Put(ownerKey+r.Intent.Identity, r.Intent.Owner)
	}
}

// Owner returns an identity's owner, if this node or another has learnt it.
func (g *Governor) Owner(identity string) (string, bool) {
	g.owners.mu.RLock()
	entry, ok := g.owners.entries[identity]
	g.owners.mu.RUnlock()
	if ok || g.opts.Fleet == nil {
		return entry.Owner, ok
	}
	owner, _ := g.opts.Fleet.Get(ownerKey + identity)
	return owner, owner != ""
}
