package fleet

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	settingsKey = prefix + "settings"
	// removalMemory is how long a removal is kept, to overrule a node that was away and still has the setting.
	removalMemory = 30 * 24 * time.Hour
)

// A setting is a value that holds on every node. The latest wins, and a nil Value is a removal.
type setting struct {
	Value []byte    `json:"value"`
	At    time.Time `json:"at"`
}

// newerThan breaks a tie by value, so that all nodes choose alike.
func (s setting) newerThan(other setting) bool {
	return s.At.After(other.At) || s.At.Equal(other.At) && string(s.Value) > string(other.Value)
}

func (s setting) forgotten(now time.Time) bool {
	return s.Value == nil && now.Sub(s.At) > removalMemory
}

// settings are this node's copy. Each node keeps writing to Redis what is older or missing there, so a lost write
// or an emptied Redis mends itself.
type settings struct {
	mu    sync.Mutex
	known map[string]setting
}

// change dates a value after the one that it replaces, whatever the clocks say.
func (s *settings) change(key string, value []byte, now time.Time) setting {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := setting{value, now.UTC()}
	if last := s.known[key].At; !next.At.After(last) {
		next.At = last.Add(time.Millisecond)
	}
	s.known[key] = next
	return next
}

// merge takes in another copy. It returns what that changed here, and what the other copy lacks.
func (s *settings) merge(theirs map[string]setting, now time.Time) (learnt, missing map[string]setting) {
	s.mu.Lock()
	defer s.mu.Unlock()
	learnt = map[string]setting{}
	missing = map[string]setting{}
	for key, their := range theirs {
		if their.newerThan(s.known[key]) {
			s.known[key], learnt[key] = their, their
		}
	}
	maps.DeleteFunc(s.known, func(_ string, own setting) bool { return own.forgotten(now) })
	for key, own := range s.known {
		if own.newerThan(theirs[key]) {
			missing[key] = own
		}
	}
	return learnt, missing
}

// Share sets a value on every node, or removes it if it is nil. After an error the others get it once Redis is back.
func (f *Fleet) Share(key string, value []byte) error {
	changed := f.settings.change(key, value, time.Now())
	ctx, cancel := context.WithTimeout(f.ctx, redisTimeout)
	defer cancel()
	_, err := f.redis().Pipelined(ctx, func(pipe redis.Pipeliner) error {
		return writeSetting(ctx, pipe, key, changed)
	})
	if err != nil {
		return fmt.Errorf("redis at %s: %w", f.address, err)
	}
	return nil
}

// Restore brings back what was shared or learnt before a restart. Anything newer in Redis overrules it.
func (f *Fleet) Restore(key string, value []byte, at time.Time) {
	f.settings.merge(map[string]setting{key: {value, at}}, time.Now())
}

func writeSetting(ctx context.Context, pipe redis.Pipeliner, key string, s setting) error {
	text, err := json.Marshal(s)
	if err == nil {
		pipe.HSet(ctx, settingsKey, key, text)
	}
	return err
}

// mergeSettings takes in what Redis holds, and queues the writes that bring that up to date.
func (f *Fleet) mergeSettings(ctx context.Context, pipe redis.Pipeliner, stored map[string]string) error {
	now, theirs := time.Now(), make(map[string]setting, len(stored))
	for key, text := range stored {
		var s setting
		if json.Unmarshal([]byte(text), &s) != nil {
			continue
		}
		theirs[key] = s
		if s.forgotten(now) {
			pipe.HDel(ctx, settingsKey, key)
		}
	}
	learnt, missing := f.settings.merge(theirs, now)
	for key, s := range learnt {
		if f.hooks.Shared != nil {
			f.hooks.Shared(key, s.Value, s.At)
		}
	}
	for key, s := range missing {
		if err := writeSetting(ctx, pipe, key, s); err != nil {
			return err
		}
	}
	return nil
}
