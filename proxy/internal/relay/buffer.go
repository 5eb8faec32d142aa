package relay

import "sync/atomic"

const (
	// A buffer up to SmallBuffer costs no more than the headers may, and is not counted.
	SmallBuffer = 8 << 10
	// All larger buffers together stay within MemoryBudget.
	MemoryBudget = 32 << 20
)

// Memory counts the bytes of bodies in memory.
type Memory struct{ Used atomic.Int64 }

// Buffer returns an empty buffer that can grow to limit.
func (m *Memory) Buffer(limit int64) Buffer { return Buffer{memory: m, limit: limit} }

// A Buffer grows while there is Memory to spare.
type Buffer struct {
	memory *Memory
	limit  int64

	data    []byte
	charged int64
}

// Reserve makes room for size bytes in all, or reports false.
func (b *Buffer) Reserve(size int64) bool {
	if size <= int64(cap(b.data)) {
		return true
	}
	if size > b.limit {
		return false
	}
	size = min(max(size, 2*int64(cap(b.data))), b.limit)
	if size > SmallBuffer {
		if b.memory.Used.Add(size-b.charged) > MemoryBudget {
			b.memory.Used.Add(b.charged - size)
			return false
		}
		b.charged = size
	}
	b.data = append(make([]byte, 0, size), b.data...)
	return true
}

// Add reports false if there is no room.
func (b *Buffer) Add(p []byte) bool {
	if !b.Reserve(int64(len(b.data) + len(p))) {
		return false
	}
	b.data = append(b.data, p...)
	return true
}

// Bytes returns what has been added.
func (b *Buffer) Bytes() []byte { return b.data }

// Release empties the buffer and gives its memory back.
func (b *Buffer) Release() {
	if b.charged > 0 {
		b.memory.Used.Add(-b.charged)
	}
	b.data = nil
	b.charged = 0
}
