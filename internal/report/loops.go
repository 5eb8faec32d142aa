package report

import (
	"cmp"
	"hash/maphash"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	minLoopCount = 10
	maxLoops     = 20
	// maxCandidates bounds the requests being counted, and maxKeptLoops those that a summary keeps.
	maxCandidates = 8_192
	maxKeptLoops  = 1_000
)

// A Loop is one agent making one request again and again. Among very many distinct requests its figures are
// lower bounds.
type Loop struct {
	Agent           string    `json:"agent_id"`
	Method          string    `json:"method"`
	Path            string    `json:"path"`
	Workload        string    `json:"workload_id"`
	Resource        string    `json:"resource"`
	Count           int64     `json:"count"`
	IntervalSeconds float64   `json:"interval_seconds"`
	Cost            float64   `json:"cost"`
	Saved           float64   `json:"saved"`
	First           time.Time `json:"first"`
	Last            time.Time `json:"last"`
	Key             uint64    `json:"-"`
	Paid            Paid      `json:"-"`
}

// Paid holds the parts of a loop's cost that have a cure of their own.
type Paid struct {
	// Uncached went on reads in which the cache took no part, and Unchanged on those that were answered 304.
	Uncached, Unchanged float64
}

func paidFor(r *event.Record, cost float64) (p Paid) {
	switch u := r.Usage; {
	case u == nil || r.Intent.Method != http.MethodGet:
	case u.Status == http.StatusNotModified || u.Cache == event.CacheRevalidated:
		p.Unchanged = cost
	case u.Status == http.StatusOK && u.Cache == "":
		p.Uncached = cost
	}
	return p
}

// A loopSet counts requests by loopID, and when it is full forgets the rarer half.
type loopSet map[uint64]candidate

// A candidate is small, because most requests are seen only once. It gets its names when it comes again.
type candidate struct {
	count       int64
	cost, saved float64
	first, last int64 // Unix nanoseconds
	paid        Paid
	names       *Loop
}

var loopSeed = maphash.MakeSeed()

func loopID(agent string, key uint64) uint64 { return maphash.String(loopSeed, agent) ^ key }

func (s loopSet) observe(r *event.Record, t Totals) {
	in := r.Intent
	if in.Key == 0 || in.Own || in.Declared || in.Extra {
		return
	}
	id := loopID(in.Agent, in.Key)
	c, seen := s[id]
	if !seen && t.Requests == 0 {
		return
	}
	more := candidate{count: t.Requests, cost: t.Cost, saved: t.Saved, first: c.first, last: c.last,
		paid: paidFor(r, t.Cost)}
	if t.Requests > 0 {
		more.first, more.last = r.Time.UnixNano(), r.Time.UnixNano()
		if seen && c.names == nil {
			more.names = &Loop{Agent: in.Agent, Method: in.Method, Path: in.Path, Workload: in.Workload,
				Resource: in.Resource, Key: in.Key}
		}
	}
	s.add(id, more)
}

func (s loopSet) add(id uint64, more candidate) {
	if c, seen := s[id]; seen {
		more = candidate{c.count + more.count, finite(c.cost + more.cost), finite(c.saved + more.saved),
			min(c.first, more.first), max(c.last, more.last),
			Paid{finite(c.paid.Uncached + more.paid.Uncached), finite(c.paid.Unchanged + more.paid.Unchanged)},
			cmp.Or(c.names, more.names)}
	} else if len(s) >= maxCandidates {
		s.forgetRare()
	}
	s[id] = more
}

func (s loopSet) forgetRare() {
	counts := make([]int64, 0, len(s))
	for _, c := range s {
		counts = append(counts, c.count)
	}
	slices.Sort(counts)
	median := counts[len(counts)/2]
	maps.DeleteFunc(s, func(_ uint64, c candidate) bool { return c.count <= median })
}

func (s loopSet) merge(loops []Loop) {
	for _, l := range loops {
		s.mergeOne(l)
	}
}

func (s loopSet) mergeOne(l Loop) {
	key := cmp.Or(l.Key, maphash.Comparable(loopSeed, [...]string{l.Method, l.Path, l.Workload}))
	s.add(loopID(l.Agent, key), candidate{l.Count, l.Cost, l.Saved, l.First.UnixNano(), l.Last.UnixNano(), l.Paid, &l})
}

// top lists up to n requests that were made at least twice, and at least minCount times.
func (s loopSet) top(n int, minCount int64) []Loop {
	loops := []Loop{}
	for _, c := range s {
		if c.names != nil && c.count >= max(2, minCount) {
			l := *c.names
			l.Count = c.count
			l.Cost = c.cost
			l.Saved = c.saved
			l.First = time.Unix(0, c.first).UTC()
			l.Last = time.Unix(0, c.last).UTC()
			l.Paid, l.IntervalSeconds = c.paid, l.Last.Sub(l.First).Seconds()/float64(l.Count-1)
			loops = append(loops, l)
		}
	}
	slices.SortFunc(loops, func(a, b Loop) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(b.Cost, a.Cost), cmp.Compare(a.Agent, b.Agent),
			cmp.Compare(a.Path, b.Path))
	})
	return loops[:min(n, len(loops))]
}

func (s loopSet) named() []Loop { return s.top(maxLoops, minLoopCount) }
