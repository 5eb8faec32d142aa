package sim

import (
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const maxInFlight = 100

// secondary is GitHub's side of its published secondary limits, for traffic on one route.
type secondary struct {
	reads, writes []*slidingLimit
}

// A slidingLimit allows so many requests in any span.
type slidingLimit struct {
	most    int
	span    time.Duration
	refusal event.Refusal
	times   []time.Time
}

func newSecondary(resource string) *secondary {
	points := 900
	if github.Pools.Spec(resource).Queries {
		points = 2000
	}
	return &secondary{
		reads: []*slidingLimit{{most: points, span: time.Minute, refusal: event.RefusedPace}},
		// Every write of a scenario creates content, and these limits bind long before its five points do.
		writes: []*slidingLimit{
			{most: 80, span: time.Minute, refusal: event.RefusedCreation},
			{most: 500, span: time.Hour, refusal: event.RefusedCreation},
		},
	}
}

// admit counts a request that arrives now beside others in flight, or returns the answer that refuses it.
func (s *secondary) admit(now time.Time, write bool, others int) (refusal event.Usage, ok bool) {
	refusal = event.Usage{
		Status: http.StatusForbidden, Date: now.Truncate(time.Second),
		Refusal: event.RefusedPace, Covers: event.CoversOwner, RetryAfter: time.Minute,
	}
	if others >= maxInFlight {
		return refusal, false
	}
	limits := s.reads
	if write {
		limits = s.writes
	}
	for _, l := range limits {
		for len(l.times) > 0 && now.Sub(l.times[0]) >= l.span {
			l.times = l.times[1:]
		}
		if len(l.times) >= l.most {
			refusal.Refusal, refusal.Covers = l.refusal, github.ReachOf(l.refusal, write)
			refusal.RetryAfter = wholeSeconds(l.span - now.Sub(l.times[0]))
			return refusal, false
		}
	}
	for _, l := range limits {
		l.times = append(l.times, now)
	}
	return event.Usage{}, true
}

// wholeSeconds rounds a wait up as Retry-After does.
func wholeSeconds(d time.Duration) time.Duration {
	return max(time.Second, (d + time.Second - 1).Truncate(time.Second))
}
