package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// The garbage that may gather between two collections. Go's default is as much as is live. That is so little in a
// quiet daemon that it collects every few hundred requests, and doubles the memory of one that holds thousands.
// The default costs a request 10 to 15% more CPU.
const (
	leastGarbage = 12 << 20
	mostGarbage  = 40 << 20
	// leastPercent keeps the cost of collecting in proportion.
	leastPercent = 15
)

// gcPercent gives GOGC for so many live bytes.
func gcPercent(live uint64) int {
	garbage := min(max(live, leastGarbage), mostGarbage)
	return int(min(max(100*garbage/max(live, 1), leastPercent), 300))
}

// PaceGC sets GOGC and GOMEMLIMIT anew after each collection, for the life of the process, unless the user has set
// them.
func PaceGC() {
	if os.Getenv("GOGC") == "" {
		(&gcPacer{percent: 100, limits: os.Getenv("GOMEMLIMIT") == ""}).pace()
	}
}

type gcPacer struct {
	percent int
	limits  bool
	limit   uint64
}

// pace leaves out small changes, since each stops the world.
func (p *gcPacer) pace() {
	m := readMemory()
	if want := gcPercent(m.live); 10*max(want-p.percent, p.percent-want) > p.percent {
		p.percent = want
		debug.SetGCPercent(want)
	}
	// GOGC does not see stacks grow, as those of held requests do while they are judged, and only a collection shrinks
	// them.
	if want := m.needed + max(mostGarbage, m.needed*leastPercent/100); p.limits &&
		max(want, p.limit)-min(want, p.limit) > leastGarbage/4 {
		p.limit = want
		debug.SetMemoryLimit(int64(want))
	}
	runtime.AddCleanup(new([32]byte), (*gcPacer).pace, p)
}

// memory is in bytes. live is what the last collection scanned, and needed is all that the runtime could not give back.
type memory struct{ live, needed uint64 }

func readMemory() memory {
	read := func(names ...string) (sum uint64) {
		samples := make([]metrics.Sample, len(names))
		for i, name := range names {
			samples[i].Name = name
		}
		metrics.Read(samples)
		for _, s := range samples {
			sum += s.Value.Uint64()
		}
		return sum
	}
	spare := read("/memory/classes/heap/released:bytes", "/memory/classes/heap/free:bytes",
		"/memory/classes/heap/objects:bytes")
	return memory{live: read("/gc/heap/live:bytes", "/gc/scan/stack:bytes"),
		needed: read("/memory/classes/total:bytes", "/gc/heap/live:bytes") - spare}
}
