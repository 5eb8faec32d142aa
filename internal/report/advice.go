package report

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"net/http"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	maxAdvice = 10
	// minSaving keeps trifles out of the advice.
	minSaving = 5
	// calmInterval is the polling interval that advice proposes. GitHub's own X-Poll-Interval is the same.
	calmInterval = time.Minute
	// largestPage is the most items that GitHub puts on a page.
	largestPage = 100
	maxListings = 2_000
)

// The kinds of Advice.
const (
	UseETag     = "use_etag"
	SendToken   = "send_token"
	PollLess    = "poll_less"
	LargerPages = "larger_pages"
)

// Advice is a change to one agent that would have saved quota.
type Advice struct {
	Kind     string `json:"kind"`
	Agent    string `json:"agent_id"`
	Request  string `json:"request"`
	Resource string `json:"resource"`
	// Cost is what those requests cost in the report's period, and Saving the most that the change would have saved.
	Cost    float64 `json:"cost"`
	Saving  float64 `json:"saving"`
	Message string  `json:"message"`
}

func advise(loops loopSet, listings listingSet) []Advice {
	var all []Advice
	for _, l := range loops.top(maxKeptLoops, minLoopCount) {
		all = append(all, l.advice())
	}
	for _, l := range listings {
		all = append(all, l.advice())
	}
	return bestAdvice(all)
}

// bestAdvice sums the advice that is alike, and keeps what saves most.
func bestAdvice(all []Advice) []Advice {
	best, places := []Advice{}, map[[4]string]int{}
	for _, a := range all {
		id := [...]string{a.Kind, a.Agent, a.Request, a.Resource}
		if i, seen := places[id]; seen {
			best[i].Cost, best[i].Saving = finite(best[i].Cost+a.Cost), finite(best[i].Saving+a.Saving)
		} else {
			places[id], best = len(best), append(best, a)
		}
	}
	best = slices.DeleteFunc(best, func(a Advice) bool { return a.Saving < minSaving })
	slices.SortFunc(best, func(a, b Advice) int {
		return cmp.Or(cmp.Compare(b.Saving, a.Saving), cmp.Compare(a.Agent, b.Agent), cmp.Compare(a.Request, b.Request))
	})
	return best[:min(len(best), maxAdvice)]
}

func (l *Loop) request() string {
	if pools.Describe(l.Resource).Queries { // every query has the same path
		return l.Method + " " + l.Path + " (" + l.Workload + ")"
	}
	return l.Method + " " + l.Path
}

// advice has no Saving if the loop has no cure.
func (l *Loop) advice() Advice {
	a := Advice{Agent: l.Agent, Request: l.request(), Resource: l.Resource, Cost: l.Cost}
	queries := pools.Describe(l.Resource).Queries
	switch {
	case l.Method != http.MethodGet && l.Method != http.MethodHead && !queries:
	case l.Paid.Unchanged > l.Cost/2:
		a.Kind, a.Saving = SendToken, l.Paid.Unchanged
		a.Message = "Send a token. The answer had not changed, but a 304 is free only for a request that has one."
	case l.Paid.Uncached > l.Cost/2:
		a.Kind, a.Saving = UseETag, l.Paid.Uncached-1
		a.Message = "Send the last ETag in If-None-Match, which makes an unchanged answer free. " +
			"ratelord does that itself unless its cache is off or the request says no-store."
	case l.Cost >= float64(l.Count)/2: // or most were free already
		polls := 1 + math.Floor(l.Last.Sub(l.First).Seconds()/calmInterval.Seconds())
		a.Kind = PollLess
		a.Saving = math.Floor(l.Cost - polls*max(1, l.Cost/float64(l.Count)))
		a.Message = fmt.Sprintf("Ask once a minute, not every %s. ", duration(l.IntervalSeconds))
		if queries {
			a.Message += "GraphQL has no ETags; the same poll over REST is free while nothing changes."
		} else {
			a.Message += "No ETag spared these requests."
		}
	}
	return a
}

// A listing is what one agent paid for the pages, after the first, of lists on one route. The fields are exported
// for the encoding of a summary.
type listing struct {
	ID   listingID
	Cost float64
}

type listingID struct {
	Agent, Route, Resource string
	PageSize               int
}

// A listingSet forgets its cheaper half when it is full.
type listingSet map[listingID]listing

func (s listingSet) observe(in *event.Intent, cost float64) {
	if cost > 0 && in.PageSize > 0 && in.PageSize < largestPage {
		s.add(listing{listingID{in.Agent, in.Route, in.Resource, in.PageSize}, cost})
	}
}

func (s listingSet) add(more listing) {
	known, seen := s[more.ID]
	if !seen && len(s) >= maxListings {
		for _, l := range s.list()[maxListings/2:] {
			delete(s, l.ID)
		}
	}
	s[more.ID] = listing{more.ID, finite(known.Cost + more.Cost)}
}

// list has the dearest first.
func (s listingSet) list() []listing {
	return slices.SortedFunc(maps.Values(s), func(a, b listing) int { return cmp.Compare(b.Cost, a.Cost) })
}

func (l listing) advice() Advice {
	return Advice{
		Kind: LargerPages, Agent: l.ID.Agent, Request: "later pages of GET " + l.ID.Route, Resource: l.ID.Resource,
		Cost: l.Cost, Saving: math.Round(l.Cost * (1 - float64(l.ID.PageSize)/largestPage)),
		Message: fmt.Sprintf("Add per_page=%d. It fetches %d items at a time.", largestPage, l.ID.PageSize),
	}
}
