package llm

import (
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
)

// A pendingResponse is one that runs in the background. The first answer that shows its usage is charged for it.
type pendingResponse struct {
	call    *call
	charged atomic.Bool
}

// responses remembers those that the provider stores for later calls. It is safe for concurrent use.
type responses struct {
	mu         sync.Mutex
	background recent[uint64, *pendingResponse]
	// tokens are each one's input and output, which are input again to a call that goes on from it.
	tokens recent[uint64, float64]
}

// responseKey stands for a response's id. It is 0 for none.
func responseKey(id string) uint64 {
	if id == "" {
		return 0
	}
	return xxhash.Sum64String(id)
}

// pending returns nil unless the response has yet to be charged.
func (rs *responses) pending(id string) *pendingResponse {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	if r := rs.background.get(responseKey(id)); r != nil && !r.charged.Load() {
		return r
	}
	return nil
}

func (rs *responses) await(id uint64, c *call) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.background.set(id, &pendingResponse{call: c})
}

func (rs *responses) context(id uint64) float64 {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.tokens.get(id)
}

func (rs *responses) setContext(id uint64, tokens float64) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.tokens.set(id, tokens)
}
