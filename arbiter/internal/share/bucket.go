package share

import "github.com/ratelord/ratelord/internal/schema/event"

const (
	// A heavy agent leaves room for so many requests like its own, and at least leastKept of KeepBack.
	roomFor, leastKept = 2, 0.2
	// A light or urgent agent that has had KeepBack leaves lightKept of that room.
	lightKept = 0.5
)

// Recent is what a member has used in the last window's length, here and elsewhere.
func (s *Shares) Recent(p *Supply, key Key) float64 {
	m := s.find(key)
	if m == nil {
		return 0
	}
	return m.Used + m.claim.elsewhere.Used + m.Past[0]*min(1, p.ToReset/p.Window.Seconds())
}

// BucketKeep is what a member must leave in a pool that refills all the time, so that light and urgent agents can go
// at once. They are also first in line for the refill, so room for two requests like this one is enough.
// Where the level is unsure, all of KeepBack is the margin for that.
func (s *Shares) BucketKeep(p *Supply, key Key, cost float64, shed, unsure bool) float64 {
	recent, most := s.Recent(p, key), p.KeepBack*p.Limit
	keep := min(max(roomFor*cost, leastKept*most), most)
	if unsure {
		keep = most
	}
	switch {
	case shed:
		return most
	case key.Urgency == event.High && recent < urgentShare*p.Limit:
		return 0
	case recent < most && unsure && recent >= lightShare*s.division.mostRecent:
		return recent // growing into the margin, so that a flood never has to stop for it to fill
	case recent < most:
		return 0
	case key.Urgency == event.High, key.Urgency == event.Normal && recent < lightShare*s.division.mostRecent:
		return lightKept * keep
	}
	return keep
}
