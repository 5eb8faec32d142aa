package llm

import (
	"math"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// A limit is taken to be enforced by the second after two short refusals within burstEvidence that its headers do
	// not explain. After burstMemory it gets the benefit of the doubt again.
	shortRefusal  = 2 * time.Second
	burstEvidence = 10 * time.Second
	burstMemory   = 10 * time.Minute
)

// bursts learns which limits of a minute are enforced by the second. It is safe for concurrent use.
type bursts struct {
	mu     sync.Mutex
	byPool recent[[2]string, burst]
}

type burst struct{ refused, until time.Time }

// learn takes in a bucket and what came of its call, and returns the most that the bucket gives at once, or 0.
func (bs *bursts) learn(c *call, b *Bucket, u *event.Usage, now time.Time) float64 {
	if b.Unit != pools.Requests || b.Period > time.Minute {
		return 0
	}
	bs.mu.Lock()
	defer bs.mu.Unlock()
	key := [2]string{c.holder.owner, b.Resource}
	known, second := bs.byPool.get(key), max(1, math.Floor(b.Limit/b.Period.Seconds()))
	if u.Refusal == event.RefusedPace && u.RetryAfter <= shortRefusal && c.Tier == "" && b.Limit-b.Remaining >= second {
		if now.Sub(known.refused) < burstEvidence {
			known.until = now.Add(burstMemory)
		}
		known.refused = now
		bs.byPool.set(key, known)
	}
	if now.Before(known.until) {
		return second
	}
	return 0
}
