package metrics

import (
	"hash/maphash"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	maxAccounts   = 4000
	maxLabelBytes = 128
	idleSeconds   = 3600 // after which an account gives up its place, if places are scarce
	sweepSeconds  = 60
	other         = "other"
)

var (
	verdictsDesc = prometheus.NewDesc("ratelord_verdicts_total", "Intents decided.",
		[]string{"agent", "workload", "owner", "resource", "decision", "reason"}, nil)
	spenderLabels = []string{"agent", "workload", "owner", "resource"}
	costDesc      = prometheus.NewDesc("ratelord_cost_total", "Quota spent, in the pool's units.",
		spenderLabels, nil)
	estimatedDesc = prometheus.NewDesc("ratelord_estimated_cost_total",
		"The part of that cost which no answer stated.", spenderLabels, nil)
	dollarsDesc = prometheus.NewDesc("ratelord_cost_dollars_total",
		"What model calls cost, but for those that a plan paid for.", spenderLabels, nil)
	savedRequestsDesc = prometheus.NewDesc("ratelord_saved_requests_total", "Requests that the cache made free.",
		spenderLabels, nil)
	savedPointsDesc = prometheus.NewDesc("ratelord_saved_points_total", "Quota that those requests would have cost.",
		spenderLabels, nil)
)

type spender struct{ agent, workload, owner, resource string }

var everyoneElse = spender{event.OtherAgent, other, other, other}

// A verdict's words are the daemon's own, so an account has few of them.
type verdict struct{ decision, reason string }

type tally struct {
	verdict
	count float64
}

// An entry is what one record adds to an account.
type entry struct {
	verdict     verdict
	cost, saved float64
	estimated   bool
	usd         event.USD
}

type account struct {
	spender
	lastSeen                                    int64
	verdicts                                    []tally
	cost, estimated, savedRequests, savedPoints float64
	usd                                         event.USD
}

// accounts holds the counters whose labels callers choose, for at most maxAccounts spenders.
//
// The scarcer the places, the more often a newcomer must be seen to get one: once while half are free, twice while a
// third are, ten times for the last tenth. Names used once therefore never take more than half, and nobody in use is
// ever evicted. Until it has a place, a spender is counted under its agent alone or, failing that, as everyoneElse.
type accounts struct {
	mu        sync.Mutex
	open      map[spender]*account
	seed      maphash.Seed
	sightings [1 << 14]struct{ hash, count uint32 }
	lastSweep int64
}

func newAccounts() *accounts {
	return &accounts{open: map[spender]*account{}, seed: maphash.MakeSeed()}
}

func (a *accounts) add(now int64, who spender, e *entry) {
	a.mu.Lock()
	defer a.mu.Unlock()
	acc := a.open[who]
	if acc == nil {
		acc = a.place(now, who)
	}
	acc.lastSeen = now
	acc.usd += e.usd
	if e.cost > 0 {
		if acc.cost += e.cost; e.estimated {
			acc.estimated += e.cost
		}
	}
	if e.saved > 0 {
		acc.savedRequests++
		acc.savedPoints += e.saved
	}
	if e.verdict.decision == "" {
		return
	}
	for i := range acc.verdicts {
		if acc.verdicts[i].verdict == e.verdict {
			acc.verdicts[i].count++
			return
		}
	}
	acc.verdicts = append(acc.verdicts, tally{e.verdict, 1})
}

func (a *accounts) place(now int64, who spender) *account {
	if len(a.open) > maxAccounts/2 && (now-a.lastSweep >= sweepSeconds || now < a.lastSweep) {
		a.lastSweep = now
		maps.DeleteFunc(a.open, func(_ spender, acc *account) bool { return now-acc.lastSeen > idleSeconds })
	}
	who = spender{label(who.agent), label(who.workload), label(who.owner), label(who.resource)}
	for _, s := range [...]spender{who, {who.agent, other, other, who.resource}, everyoneElse} {
		if acc := a.open[s]; acc != nil {
			return acc
		}
		if who = s; a.earned(s) {
			break
		}
	}
	// The names may be slices of a whole request's headers.
	who = spender{strings.Clone(who.agent), strings.Clone(who.workload), strings.Clone(who.owner),
		strings.Clone(who.resource)}
	acc := &account{spender: who}
	a.open[who] = acc
	return acc
}

// earned counts a sighting of a spender that has no place, and reports whether it now gets one.
func (a *accounts) earned(who spender) bool {
	free := maxAccounts - 1 - len(a.open) // one is kept for everyoneElse
	if free <= 0 {
		return false
	}
	if who.agent == event.ExternalAgent && who.workload == "" { // an alert must see its first burst
		return true
	}
	hash := maphash.Comparable(a.seed, who)
	slot := &a.sightings[hash%uint64(len(a.sightings))]
	if slot.hash != uint32(hash>>32) {
		if slot.count > 1 { // a passer-by wears a regular's count down, and does not wipe it
			slot.count--
			return false
		}
		slot.hash, slot.count = uint32(hash>>32), 0
	}
	slot.count++
	if int(slot.count) < maxAccounts/free {
		return false
	}
	slot.count = 0
	return true
}

// label makes a caller's text a label value: printable, valid UTF-8, and short.
func label(s string) string {
	if s = text.Printable(s); len(s) > maxLabelBytes {
		return strings.ToValidUTF8(s[:maxLabelBytes], "")
	}
	return s
}

// collect sends the counters. Each of the pools gets a series for outside spending even before there is any, since
// increase() cannot see the step with which a series begins.
func (a *accounts) collect(out chan<- prometheus.Metric, pools map[spender]bool) {
	for _, acc := range a.snapshot() {
		if acc.agent == event.ExternalAgent && acc.workload == "" && acc.cost > 0 {
			delete(pools, spender{owner: acc.owner, resource: acc.resource})
		}
		for _, t := range acc.verdicts {
			out <- prometheus.MustNewConstMetric(verdictsDesc, prometheus.CounterValue, t.count,
				acc.agent, acc.workload, acc.owner, acc.resource, t.decision, t.reason)
		}
		count := func(desc *prometheus.Desc, value float64) {
			if value > 0 {
				out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, value, acc.agent, acc.workload,
					acc.owner, acc.resource)
			}
		}
		count(costDesc, acc.cost)
		count(dollarsDesc, acc.usd.Dollars())
		count(savedRequestsDesc, acc.savedRequests)
		count(savedPointsDesc, acc.savedPoints)
		count(estimatedDesc, acc.estimated)
	}
	for p := range pools {
		out <- prometheus.MustNewConstMetric(costDesc, prometheus.CounterValue, 0, event.ExternalAgent, "", p.owner,
			p.resource)
	}
}

// snapshot keeps requests from waiting on a scrape.
func (a *accounts) snapshot() []account {
	a.mu.Lock()
	defer a.mu.Unlock()
	all := make([]account, 0, len(a.open))
	for _, acc := range a.open {
		all = append(all, *acc)
		all[len(all)-1].verdicts = slices.Clone(acc.verdicts)
	}
	return all
}
