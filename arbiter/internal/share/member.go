// Package share says who may take what is left of a pool, and how fast. It is arithmetic on plain values.
package share

import (
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/forecast"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	maxMembers = 2048 // of one urgency on one pool; the rest share one place
	fewMembers = 16   // below this, dividing is so cheap that a newcomer is counted at once
	maxParts   = 32   // of one member; the smallest makes way for a new one
	// A run or workload that has taken this share of the pool is split from the rest of its name.
	splitShare = largeShare
	// A runaway has used at least runawayUse of the pool, and was still short in the endGame of a window. It never
	// rests, so a silence of runawayRest of the window clears it.
	runawayUse, runawayRest = 0.1, 1.0 / 12
	// lumpTime is the most of a window over which declared work counts as demand.
	lumpTime = 1.0 / 12
	// untracked is the use up to which repeats are not looked for. Most members never get further, and need no memory.
	untracked = 10
)

// Size is what a pool offers: Limit in each Window.
type Size struct {
	Limit  float64
	Window time.Duration
}

// rate is the units a second that the pool can sustain.
func (s Size) rate() float64 { return s.Limit / s.Window.Seconds() }

// Shares are the members of one pool, and its division among them. The exported fields are stored in the snapshot.
type Shares struct {
	Members [event.High]map[string]*member // by urgency, then id
	Outside forecast.Demand

	division Division
	// agent and name spare most calls of Name.
	agent, name string
}

type member struct {
	// Used is of this window, and Past of the two before, the latest first.
	Used   float64
	Past   [2]float64 `json:",omitzero"`
	Demand forecast.Demand
	Asked  time.Time
	// Active says that it has asked or spent in this window; otherwise the next one forgets it.
	Active bool
	// Agent is its latest name as given, and Several says that it has had others in this window.
	Agent   string `json:",omitempty"`
	Several bool   `json:",omitempty"`
	// Parts is what its runs or workloads have used, and Split says that one is now a member of its own.
	Parts map[string]float64 `json:",omitempty"`
	Split bool               `json:",omitempty"`
	// Short is until when it last went short of quota. Runaway says that it still did as the last window ended.
	Short   time.Time `json:",omitzero"`
	Runaway bool      `json:",omitempty"`

	burst burst
	loop  loop
	first time.Time // of its requests since the daemon started

	claim      Claim // as of division number divisionNo
	divisionNo int
	// turn is when its pace last let a request go.
	turn time.Time
	// An agent that is being paced asks only as fast as it is served. Until pacedUntil it is taken to want pacedRate,
	// and more than there is.
	pacedUntil time.Time
	pacedRate  float64
	why        Why
}

// KeyOf names the member that an intent belongs to.
func (s *Shares) KeyOf(in *event.Intent) Key {
	if in.Agent != s.agent {
		s.agent, s.name = in.Agent, Name(in.Agent)
	}
	key := Key{Name: s.name, Urgency: max(in.Urgency, event.Background)}
	if m := s.Members[key.Urgency-1][key.Name]; m != nil && m.Split {
		if split := (Key{key.Name, partOf(in, key.Name), key.Urgency}); s.Members[key.Urgency-1][split.id()] != nil {
			return split
		}
	}
	return key
}

// member returns an intent's, which it makes if need be.
func (s *Shares) member(in *event.Intent) (*member, Key) {
	key := s.KeyOf(in)
	if members := s.Members[key.Urgency-1]; len(members) >= maxMembers && members[key.id()] == nil {
		key.Name = event.OtherAgent
	}
	m := s.find(key)
	if m == nil {
		m = &member{}
		s.add(key, m)
	}
	m.Several = m.Several || m.Active && m.Agent != in.Agent && m.Agent != ""
	m.Active, m.Agent = true, in.Agent
	return m, key
}

func (s *Shares) add(key Key, m *member) {
	if s.Members[key.Urgency-1] == nil {
		s.Members[key.Urgency-1] = map[string]*member{}
	}
	s.Members[key.Urgency-1][key.id()] = m
	if len(s.division.Claims) < fewMembers {
		s.Invalidate()
	}
}

// find is member for readers: it changes no lasting state, and returns nil for an agent with no place yet.
func (s *Shares) find(key Key) *member {
	members := s.Members[key.Urgency-1]
	if m := members[key.id()]; m != nil || len(members) < maxMembers {
		return m
	}
	return members[event.OtherAgent]
}

// Ask counts a request towards its agent's demand.
func (s *Shares) Ask(now time.Time, size Size, in *event.Intent, units float64) {
	m, _ := s.member(in)
	rested := now.Sub(times.Later(m.Asked, m.Short))
	if rested > partOfWindow(runawayRest, size.Window) {
		m.Runaway = false
	}
	if rested > loopRest {
		m.loop = loop{}
	}
	m.Demand.Add(now, size.Window, units)
	m.burst.add(now, m.pacedUntil, size, units)
	m.Asked = now
	m.first = times.Earlier(m.first, now)
}

// AskLump counts declared work as demand over the time since its agent last asked.
func (s *Shares) AskLump(now time.Time, size Size, in *event.Intent, units float64) {
	m, _ := s.member(in)
	m.Demand.Spread(times.Later(m.Asked, now.Add(-partOfWindow(lumpTime, size.Window))), now, size.Window, units)
	m.Asked = now
}

// Spend books spending or, with negative units, a refund.
func (s *Shares) Spend(size Size, in *event.Intent, units float64) {
	m, key := s.member(in)
	m.Used += units
	if key.Part != "" || key.Name == event.OtherAgent || size.Limit == 0 {
		return
	}
	key.Part = partOf(in, key.Name)
	used := m.spendPart(key.Part, units)
	if used >= splitShare*size.Limit && key.Part != "" && len(s.Members[key.Urgency-1]) < maxMembers {
		// The habits go with the part, which made them.
		part := *m
		part.Used = used
		part.Past = [2]float64{}
		part.Parts = nil
		part.Several = false
		part.Split = false
		delete(m.Parts, key.Part)
		*m = member{
			Used: m.Used - used, Past: m.Past, Active: true, Agent: m.Agent,
			Several: m.Several, Parts: m.Parts, Split: true,
		}
		s.add(key, &part)
		s.Invalidate()
	}
}

func (m *member) spendPart(part string, units float64) float64 {
	if m.Parts == nil {
		m.Parts = map[string]float64{}
	}
	if _, known := m.Parts[part]; !known && len(m.Parts) >= maxParts {
		smallest := ""
		for other, used := range m.Parts {
			if least, some := m.Parts[smallest]; !some || used < least || used == least && other < smallest {
				smallest = other
			}
		}
		delete(m.Parts, smallest)
	}
	m.Parts[part] += units
	return m.Parts[part]
}

// Paid takes in a request that the provider charged for.
func (s *Shares) Paid(in *event.Intent) {
	if m := s.find(s.KeyOf(in)); m != nil && in.Key != 0 && !in.Write && m.Used+m.Past[0] > untracked {
		m.loop.add(in)
	}
}

// GoShort notes that an agent has had to wait for quota, or will have to, until a time.
func (s *Shares) GoShort(in *event.Intent, until time.Time) {
	if m := s.find(s.KeyOf(in)); m != nil {
		m.Short = until
	}
}

// NewWindow follows a window that ended at a time. It remembers who still wanted more then, having had much.
func (s *Shares) NewWindow(ended time.Time, size Size) {
	var most float64
	s.each(func(_ Key, m *member) { most = max(most, m.Used) })
	s.each(func(_ Key, m *member) {
		stillShort := ended.Sub(m.Short) < partOfWindow(endGame, size.Window)
		m.Runaway = stillShort && m.Used >= max(lightShare*most, runawayUse*size.Limit)
		m.Split = false
	})
	s.each(func(key Key, m *member) {
		whole := s.Members[key.Urgency-1][key.Name]
		switch {
		case key.Part == "" || whole == nil:
		case m.Runaway || m.loop.found():
			whole.Split, whole.Active = true, true
		default: // it was only a large job
			whole.Used += m.Used
			whole.Active = whole.Active || m.Active
			delete(s.Members[key.Urgency-1], key.id())
		}
	})
	s.each(func(key Key, m *member) {
		if !m.Active {
			delete(s.Members[key.Urgency-1], key.id())
		}
		m.Past = [2]float64{m.Used, m.Past[0]}
		m.Used = 0
		m.Active = false
		m.Several = false
		m.Parts = nil
		m.turn = time.Time{}
		m.burst.count *= burstFade
	})
}

// Rename files the members of an older release's snapshot under their Name.
func (s *Shares) Rename() {
	s.each(func(key Key, m *member) {
		name := Name(key.Name)
		if m.Agent != "" || name == key.Name {
			return
		}
		delete(s.Members[key.Urgency-1], key.id())
		if other := s.Members[key.Urgency-1][name]; other != nil {
			m.Used += other.Used
			m.Several = true
			m.Active = m.Active || other.Active
		}
		m.Agent = key.Name
		s.Members[key.Urgency-1][name] = m
	})
}

func (s *Shares) each(visit func(Key, *member)) {
	for i, members := range s.Members {
		for id, m := range members {
			visit(keyOf(id, event.Urgency(i+1)), m)
		}
	}
}
