package budget

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// Use is how far a budget is taken.
type Use struct {
	Period
	// Reserved is set aside for declared work. InFlight is the part of Used that answers may yet refund.
	Reserved, InFlight float64
	// Pending is the most that calls in flight may yet cost beyond what Used has of them.
	Pending float64
}

// Taken is what counts against the cap.
func (u Use) Taken() float64 { return u.Used + u.Reserved }

// Totals sums the budgets that span owners, over this node's accounts and the other nodes. Each account stores its own
// part and reports it here, so the totals need no snapshot. The zero value is empty, and is safe for concurrent use.
type Totals struct {
	// Deciding is held from looking at such a budget until it is charged, so that two owners cannot both take its
	// last unit. Take it after the owner's lock.
	Deciding sync.Mutex

	mu sync.Mutex
	// parts is by the budget's key. It is bounded by what the accounts and the nodes count.
	parts  map[string]map[source]Use
	leases leases
	// agreed is how far each was taken when all nodes were last heard.
	agreed Periods
}

// A source is an account on this node, or another node.
type source struct{ owner, node string }

// Report replaces an owner's part of a budget.
func (t *Totals) Report(name, owner string, use Use) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.set(name, source{owner: owner}, use)
}

func (t *Totals) set(name string, from source, use Use) {
	if t.parts == nil {
		t.parts = map[string]map[source]Use{}
	}
	if t.parts[name] == nil {
		t.parts[name] = map[source]Use{}
	}
	t.parts[name][from] = use
}

// keys lists the budgets of which anything has been reported, in order.
func (t *Totals) keys() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Sorted(maps.Keys(t.parts))
}

// Sum returns a budget's use by all owners on all nodes.
func (t *Totals) Sum(now time.Time, name string) Use {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sum(now, name, true)
}

// Local returns a budget's use by all owners on this node.
func (t *Totals) Local(now time.Time, name string) Use {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sum(now, name, false)
}

func (t *Totals) sum(now time.Time, name string, withPeers bool) (sum Use) {
	for from, part := range t.parts[name] {
		if withPeers || from.node == "" {
			sum.Period = sum.Plus(part.At(now))
			sum.Reserved += part.Reserved
			sum.InFlight += part.InFlight
			sum.Pending += part.Pending
		}
	}
	return sum
}

// Forget drops the parts that hold nothing.
func (t *Totals) Forget(now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for name, parts := range t.parts {
		maps.DeleteFunc(parts, func(_ source, u Use) bool { return !now.Before(u.Ends) && u.Reserved+u.Pending == 0 })
		if len(parts) == 0 {
			delete(t.parts, name)
		}
	}
}
