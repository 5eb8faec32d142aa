package fleet

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/redis/go-redis/v9"

	"github.com/ratelord/ratelord/internal/schema/gossip"
)

const (
	// entryLife is how long Redis keeps an entry, which outlasts any reservation.
	entryLife = 25 * time.Hour
	// refillTime is ample for every node to find that Redis has lost the directory, and to put its part back.
	refillTime = 5 * gossip.IdlePeriod
)

// newDirectory remembers what Redis said, so that a busy caller seldom asks. Absence is soon asked about again.
func newDirectory() *otter.Cache[string, string] {
	return otter.Must(&otter.Options[string, string]{MaximumSize: 8192,
		ExpiryCalculator: otter.ExpiryWritingFunc(func(e otter.Entry[string, string]) time.Duration {
			if e.Value == "" {
				return gossip.IdlePeriod
			}
			return time.Minute
		})})
}

// Get reads the directory that all nodes share. An empty value is sure unless Redis is lost, or has just been.
func (f *Fleet) Get(key string) (value string, sure bool) {
	value, known := f.directory.GetIfPresent(key)
	if !known && f.connected() {
		ctx, cancel := context.WithTimeout(f.ctx, redisTimeout)
		defer cancel()
		var err error
		value, err = f.redis().Get(ctx, prefix+key).Result()
		if err == nil || errors.Is(err, redis.Nil) {
			f.directory.Set(key, value)
			known = true
		}
	}
	return value, value != "" || known && f.connected() && time.Since(*f.refilled.Load()) > refillTime
}

// Put writes to the directory now or, if Redis is out of reach, once it is back.
func (f *Fleet) Put(key, value string) {
	f.directory.Set(key, value)
	ctx, cancel := context.WithTimeout(f.ctx, redisTimeout)
	defer cancel()
	if !f.connected() || f.redis().Set(ctx, prefix+key, value, entryLife).Err() != nil {
		f.refillDue.Store(true)
	}
}

// refill puts back all that this node knows of the directory, and replaces nothing.
func (f *Fleet) refill() error {
	f.refilled.Store(new(time.Now()))
	entries := f.hooks.Governor.Directory()
	for keys := range slices.Chunk(slices.Collect(maps.Keys(entries)), 8*batch) {
		ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
		pipe := f.redis().Pipeline()
		for _, key := range keys {
			pipe.SetNX(ctx, prefix+key, entries[key], entryLife)
		}
		_, err := pipe.Exec(ctx)
		cancel()
		if err != nil {
			return err
		}
	}
	return nil
}
