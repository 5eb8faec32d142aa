package report

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	maxRows = 5_000

	externalKey = event.ExternalAgent
	otherKey    = event.OtherAgent
	noKey       = "sentinel:none" // such as the route of a declared intent
)

// A grouping is a value of by. Summaries store rows in this order.
type grouping int

const (
	byAgent grouping = iota
	byWorkload
	byIdentity
	byScope
	byRoute
	byOwner
	byRun
	byDay
)

var groupings = [...]string{"agent", "workload", "identity", "scope", "route", "owner", "run", "day"}

// Days are summed from quarters of an hour, so that a stored summary serves every time zone.
const quarterHour = 15 * time.Minute

// A Row is what one key spent of one resource.
type Row struct {
	Key      string `json:"key"`
	Resource string `json:"resource"`
	Totals
}

// Totals are the figures of a Row.
type Totals struct {
	// Requests counts decisions, refusals included.
	Requests int64   `json:"requests"`
	Cost     float64 `json:"cost"`
	Saved    float64 `json:"saved"`
	// Held counts approvals that came after a wait.
	Held   int64 `json:"held"`
	Denied int64 `json:"denied"`
	// ShadowHeld and ShadowDenied count verdicts that were only recorded. They are not in Held and Denied.
	ShadowHeld   int64 `json:"shadow_held,omitempty"`
	ShadowDenied int64 `json:"shadow_denied,omitempty"`
	// Estimated is the part of Cost that no answer stated.
	Estimated float64 `json:"estimated,omitempty"`
	// Outside is the part of an owner's or a day's Cost that bypassed the proxy. Otherwise that has a row of its own.
	Outside float64 `json:"outside,omitempty"`
}

func (t *Totals) add(more Totals) {
	t.Requests += more.Requests
	t.Cost = finite(t.Cost + more.Cost)
	t.Saved = finite(t.Saved + more.Saved)
	t.Held += more.Held
	t.Denied += more.Denied
	t.ShadowHeld += more.ShadowHeld
	t.ShadowDenied += more.ShadowDenied
	t.Estimated = finite(t.Estimated + more.Estimated)
	t.Outside = finite(t.Outside + more.Outside)
}

func totalsOf(r *event.Record) (t Totals) {
	if u := r.Usage; u != nil && r.Types.Has(event.UsageObserved) {
		t.Cost, t.Saved = finite(u.Cost), finite(u.Saved)
		if u.Estimated {
			t.Estimated = t.Cost
		}
	}
	if v := r.Verdict; v != nil && r.Types.Has(event.IntentDecided) {
		if r.Intent.Resent == 0 {
			t.Requests = 1
		}
		held, denied := &t.Held, &t.Denied
		if v.Shadow {
			held, denied = &t.ShadowHeld, &t.ShadowDenied
		}
		if v.Decision == event.Deny {
			*denied = 1
		} else if v.Wait > 0 {
			*held = 1
		}
		t.countShadowed(v.Shadowed)
	}
	return t
}

// countShadowed counts a request once, by the strictest thing that a policy or budget in shadow would have done.
func (t *Totals) countShadowed(shadowed []string) {
	for _, would := range shadowed {
		switch would[strings.LastIndexByte(would, ' ')+1:] {
		case "deny":
			t.ShadowDenied = 1
		case "defer", "shape":
			t.ShadowHeld = 1
		}
	}
	if t.ShadowDenied > 0 {
		t.ShadowHeld = 0
	}
}

// labels are a record's resource, its key under each grouping but the day, and its quarter of an hour.
type labels struct {
	keys     [byDay]string
	quarter  int64
	resource string
}

func labelsOf(r *event.Record) labels {
	in := r.Intent
	l := labels{resource: in.Resource, quarter: r.Time.Truncate(quarterHour).Unix(), keys: [...]string{
		byAgent: cmp.Or(in.Agent, noAgent), byWorkload: cmp.Or(in.Workload, noWorkload),
		byIdentity: cmp.Or(in.Identity, noIdentity),
		byScope:    cmp.Or(in.Scope, noScope), byRoute: cmp.Or(in.Route, noKey), byOwner: cmp.Or(in.Owner, noKey),
		byRun: cmp.Or(in.Run, noKey)}}
	if l.resource == "" && r.Verdict != nil && len(r.Verdict.Pools) > 0 {
		l.resource = r.Verdict.Pools[0].Resource
	}
	return l
}

// row gives totals with these labels their key under a grouping.
func (l *labels) row(by grouping, t Totals) Row {
	row := Row{Resource: l.resource, Totals: t}
	if by == byDay {
		row.Key = strconv.FormatInt(l.quarter, 10)
	} else {
		row.Key = l.keys[by]
	}
	switch {
	case l.keys[byAgent] != externalKey:
	case by == byOwner || by == byDay:
		row.Outside = t.Cost
	default:
		row.Key = externalKey
	}
	return row
}

// dayOf turns the key of a quarter of an hour into its date.
func dayOf(key string, zone *time.Location) string {
	if seconds, err := strconv.ParseInt(key, 10, 64); err == nil {
		return time.Unix(seconds, 0).In(zone).Format(time.DateOnly)
	}
	return key
}

type rowID struct{ key, resource string }

// A rowSet holds up to twice maxRows. Its totals stay exact; a key that was once folded into the other row and
// comes back has only what it spent since.
type rowSet map[rowID]*Totals

func (s rowSet) add(row Row) {
	if len(s) >= 2*maxRows {
		s.trim()
	}
	s.row(row.Key, row.Resource).add(row.Totals)
}

func (s rowSet) row(key, resource string) *Totals {
	row := s[rowID{key, resource}]
	if row == nil {
		row = new(Totals)
		s[rowID{key, resource}] = row
	}
	return row
}

// trim folds all but the largest maxRows into the other row of their resource. Resources too come from outside,
// so past a number that no provider has they share a row as well.
func (s rowSet) trim() {
	const maxResources = 100
	if len(s) <= maxRows {
		return
	}
	var folded []Row
	for _, row := range s.sorted()[maxRows:] {
		if row.Key != externalKey {
			delete(s, rowID{row.Key, row.Resource})
			folded = append(folded, row)
		}
	}
	for _, row := range folded {
		if len(s) >= maxRows+maxResources && s[rowID{otherKey, row.Resource}] == nil {
			row.Resource = otherKey
		}
		s.row(otherKey, row.Resource).add(row.Totals)
	}
}

func (s rowSet) sorted() []Row {
	rows := make([]Row, 0, len(s))
	for id, totals := range s {
		rows = append(rows, Row{id.key, id.resource, *totals})
	}
	slices.SortFunc(rows, func(a, b Row) int {
		if order := cmp.Or(cmp.Compare(b.Cost, a.Cost), cmp.Compare(b.Requests, a.Requests)); order != 0 {
			return order
		}
		return cmp.Or(cmp.Compare(a.Key, b.Key), cmp.Compare(a.Resource, b.Resource))
	})
	return rows
}

// list has the biggest spenders first, but days in their order.
func (s rowSet) list(by grouping) []Row {
	s.trim()
	rows := s.sorted()
	if by == byDay {
		slices.SortStableFunc(rows, func(a, b Row) int { return cmp.Compare(a.Key, b.Key) })
	}
	return rows
}
