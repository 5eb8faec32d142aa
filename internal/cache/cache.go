// Package cache spares quota in three ways: it revalidates stored answers, lets equal reads share one call, and offers
// a recent copy in place of a wait. Only the last serves anything that GitHub has not just vouched for.
package cache

import (
	"hash/maphash"
	"sync"
	"time"

	"github.com/maypok86/otter/v2"
)

const (
	// MaxBody is the largest body that is stored or shared.
	MaxBody = 2 << 20
	// Owners that hash to one shard count each other's writes, which costs a saving and never the truth.
	shardCount = 4096

	defaultGatherFor = 300 * time.Millisecond
	defaultShareFor  = 4 * time.Second
)

// A Cache is safe for concurrent use. A nil Cache takes no part in any request.
type Cache struct {
	// GatherFor is the longest that a read is kept back for others to join it. ShareFor is the longest that they wait
	// for its answer, so that a call that hangs fails only its own client. Both may be changed before the first read.
	GatherFor, ShareFor time.Duration

	entries *otter.Cache[key, *entry]
	seed    maphash.Seed
	shards  [shardCount]shard
}

// A shard holds an owner's reads in flight and counts that owner's writes.
type shard struct {
	mu      sync.Mutex
	writes  uint64
	flights map[flightKey]*flight
}

// A version stays equal for as long as the owner writes nothing.
type version struct {
	shard  *shard
	writes uint64
}

// New makes a cache of about maxBytes, or nil if that is not positive.
func New(maxBytes int64) *Cache {
	if maxBytes <= 0 {
		return nil
	}
	entries := otter.Must(&otter.Options[key, *entry]{
		MaximumWeight: uint64(maxBytes),
		Weigher:       func(_ key, e *entry) uint32 { return e.weight() },
	})
	return &Cache{GatherFor: defaultGatherFor, ShareFor: defaultShareFor, seed: maphash.MakeSeed(), entries: entries}
}

// Size reports what is stored.
func (c *Cache) Size() (entries int, bytes int64) {
	if c == nil {
		return 0, 0
	}
	c.entries.CleanUp()
	return c.entries.EstimatedSize(), int64(c.entries.WeightedSize())
}

// Wrote cuts later reads off from the owner's earlier copies.
// Call it before a write is sent, and again before its answer is shown.
func (c *Cache) Wrote(owner string) {
	if c == nil {
		return
	}
	l := c.shard(owner)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.writes++
}

// Close drops what is stored.
func (c *Cache) Close() {
	if c != nil {
		c.entries.InvalidateAll()
		c.entries.StopAllGoroutines()
	}
}

func (c *Cache) shard(owner string) *shard {
	return &c.shards[maphash.String(c.seed, owner)%shardCount]
}

func (l *shard) version() version {
	l.mu.Lock()
	defer l.mu.Unlock()
	return version{l, l.writes}
}
