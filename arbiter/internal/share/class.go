package share

import (
	"math"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Class says what a member must leave in a pool, and how it is paced. docs/pacing.md has the same table.
type Class uint8

// The classes. The zero value is none.
const (
	Lone Class = iota + 1
	Loop
	Runaway
	Urgent
	Background
	Steady
	Light
	Heavy
)

const (
	// smallPool is the largest limit of which nothing is kept back from a lone agent. A job needs all of such a pool.
	smallPool = 100
	// largeShare of a pool is more than most jobs take. Holding smaller background jobs back slows over 2% of all jobs.
	largeShare = 1.0 / 3
	// All loops together run free for loopsShare of a pool, so that a short job which only repeats itself is not
	// slowed.
	loopsShare = 0.05
	// lightShare of the heaviest member's use is little enough for what is kept back to be meant for it.
	lightShare = 0.5
)

// classify returns the first class that fits.
func classify(p *Supply, d *Division, st *Standing) Class {
	light := st.Used < lightShare*d.most
	switch {
	case st.Alone && p.Limit <= smallPool:
		return Lone
	case st.Loop && d.LoopsUsed >= loopsShare*p.Limit:
		return Loop
	case st.Runaway:
		return Runaway
	case st.urgent():
		return Urgent
	case st.Urgency == event.Background && st.Used >= largeShare*p.Limit:
		return Background
	case light && st.regular:
		return Steady
	case light:
		return Light
	}
	return Heavy
}

// terms are what holds for one class.
type terms struct {
	name string
	// leaves is the part of the pool that it must leave to others.
	leaves func(*Supply) float64
	// even spreads its share until the reset. The others run free while they have room, and then get a trickle.
	even bool
	// why completes a sentence about a member that has reached what it must leave.
	why string
}

const keptForOthers = "has reached the part of the pool that is kept back for more urgent work"

var classes = [...]terms{
	Lone: {name: "lone", leaves: func(*Supply) float64 { return 0 }, why: "has used all that the pool has"},
	Loop: {name: api.Loop, leaves: (*Supply).keptFromLoops, even: true,
		why: "is polling: it keeps paying for the same requests, so it gets what other work leaves"},
	Runaway: {name: api.Runaway, leaves: (*Supply).keptFromRunaway, even: true,
		why: "still wanted more when the last window ran out, so its share of this one is spread " +
			"evenly until the reset"},
	Urgent: {name: "urgent", leaves: (*Supply).keptForTrickle, why: "has reached the last few units of the pool"},
	Background: {name: "background", leaves: (*Supply).keptFromBackground,
		why: "is background work and has had a third of the pool, so it leaves half to others until the reset nears"},
	Steady: {name: "steady", leaves: (*Supply).keptForTrickle, why: "has reached the last few units of the pool"},
	Light:  {name: "light", leaves: (*Supply).keptForUrgent, why: keptForOthers},
	Heavy:  {name: "heavy", leaves: (*Supply).keptBack, why: keptForOthers + " and for agents that have had less"},
}

// String is "" for the zero value.
func (c Class) String() string { return classes[c].name }

const (
	// backgroundShare and runawayShare of the pool are room for the large jobs that may come later.
	backgroundShare, runawayShare = 0.5, 0.3
	// jobsShare is what loops leave: more than a job must, yet so little that loops which need 85% are not slowed.
	jobsShare = 0.15
	// urgentPart of what is kept back is left to urgent work even by newcomers.
	urgentPart = 1.0 / 3
	// tricklePart of it is left by everyone at the start of a window, since an empty pool would end every job.
	tricklePart = 1.0 / 5
)

// kept is a share of the limit, for as long as the pool's own rate could still spend that by the reset.
func (p *Supply) kept(share float64) float64 {
	return math.Floor(min(share*p.Limit, p.rate()*p.ToReset))
}

func (p *Supply) keptBack() float64           { return p.kept(p.KeepBack) }
func (p *Supply) keptFromBackground() float64 { return p.kept(max(p.KeepBack, backgroundShare)) }
func (p *Supply) keptFromRunaway() float64    { return p.kept(max(p.KeepBack, runawayShare)) }
func (p *Supply) keptFromLoops() float64      { return p.kept(max(p.KeepBack, jobsShare)) }
func (p *Supply) keptForUrgent() float64      { return p.keptBack() * urgentPart }

func (p *Supply) keptForTrickle() float64 {
	return p.keptBack() * tricklePart * min(1, p.ToReset/p.Window.Seconds())
}
