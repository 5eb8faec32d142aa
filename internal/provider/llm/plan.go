package llm

import (
	"slices"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/price"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A Plan is how a subscription stands.
type Plan struct {
	Windows []Window
	// Reset is when the limit that binds ends, which may be none of Windows; zero if the answer does not say.
	Reset time.Time
	// Metered says that the call was paid for in money, as extra use.
	Metered bool
}

// A Window is a subscription's allowance for some hours or days.
type Window struct {
	Length time.Duration
	// Used is in percent.
	Used  float64
	Reset time.Time
}

// Whole is all of a window, in percent.
const Whole = 100

// fullUntil is the last reset of the windows that are used up, or zero.
func (p *Plan) fullUntil() (end time.Time) {
	for _, w := range p.Windows {
		if w.Used >= Whole && w.Reset.After(end) {
			end = w.Reset
		}
	}
	return end
}

// listPrice is what a subscription's call would have cost in dollars, which is its weight among the others.
func (p *Provider) listPrice(c *call, use *event.ModelUse) float64 {
	if !c.holder.onPlan {
		return 0
	}
	var builtIn price.List
	return builtIn.Of(p.now(), &event.ModelCall{Provider: p.api.Name, Name: c.Model}, use).USD.Dollars()
}

const (
	// percentRounding is the step in which providers show a window's use.
	percentRounding = 1
	// leastPercent keeps a call under its caps, however little it seems to take.
	leastPercent = 1e-4
	// idleGap is the pause between two answers after which a rise may be anyone's.
	idleGap = 2 * time.Minute
	// remembered is how many percent of use the rate is averaged over.
	remembered = 10
)

// A gauge learns how much of one window a dollar of calls takes, since no provider says what a window holds.
type gauge struct {
	Window
	seen time.Time
	// rise is the percent that were shown to go while dollars were spent. unshown were spent since the last rise.
	rise, dollars, unshown float64
	// stepped says that the use has been seen to pass a step of its rounding. Rises are exact only from there.
	stepped bool
}

func (g *gauge) see(w Window, now time.Time) {
	const wobble = time.Minute
	switch rise := w.Used - g.Used; {
	case w.Reset.Sub(g.Reset).Abs() > wobble || now.Sub(g.seen) > idleGap && rise != 0:
		g.unshown, g.stepped = 0, false
	case rise < 0:
		w.Used = g.Used // an answer that was overtaken
	case rise > 0 && g.stepped && g.unshown > 0:
		kept := min(1, remembered/(g.rise+rise))
		g.rise, g.dollars = kept*(g.rise+rise), kept*(g.dollars+g.unshown)
		g.unshown = 0
	case rise > 0:
		g.unshown, g.stepped = 0, true
	}
	g.Window, g.seen = w, now
}

// percent is what calls of so many dollars take.
func (g *gauge) percent(dollars float64) float64 {
	// The first guess is that a window holds twenty dollars for each of its hours.
	const dollarsAnHour = 20
	rate := Whole / (dollarsAnHour * g.Length.Hours())
	if g.rise > 0 {
		rate = g.rise / g.dollars
	}
	if g.unshown > 0 { // those have not taken a step yet, or the last answer would have shown it
		rate = min(rate, 2*percentRounding/g.unshown)
	}
	return max(leastPercent, dollars*rate)
}

// plans keeps the gauges of each subscription's owner. It is safe for concurrent use.
type plans struct {
	mu     sync.Mutex
	gauges recent[string, []*gauge]
}

// mostWindows bounds those of one subscription.
const mostWindows = 4

// learn takes in how a subscription stands, and returns that as limits.
func (ps *plans) learn(c *call, plan *Plan, now time.Time) (limits []event.Limits) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	gauges := ps.gauges.get(c.holder.owner)
	for _, w := range plan.Windows {
		i := slices.IndexFunc(gauges, func(g *gauge) bool { return g.Length == w.Length })
		if i < 0 {
			gauges = append(gauges[max(0, len(gauges)+1-mostWindows):], &gauge{})
			i = len(gauges) - 1
		}
		gauges[i].see(w, now)
		limits = append(limits, event.Limits{
			Resource: pools.OfSubscription(w.Length), Limit: Whole, Remaining: max(0, Whole-w.Used), Reset: w.Reset,
			Rounding: percentRounding,
		})
	}
	ps.gauges.set(c.holder.owner, gauges)
	return limits
}

// draws gives what a call of so many dollars takes from each window. Only the provider's refusal closes a window,
// since it may serve beyond the whole: so a call asks for no more than is left, and nothing of one that is used up.
func (ps *plans) draws(c *call, dollars float64, now time.Time) (draws []event.Draw) {
	if !c.holder.onPlan {
		return nil
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, g := range ps.gauges.get(c.holder.owner) {
		left := Whole - g.Used
		if now.After(g.Reset) {
			left = Whole
		}
		if left > 0 {
			draws = append(draws,
				event.Draw{Pool: pools.OfSubscription(g.Length), Units: min(g.percent(dollars), left)})
		}
	}
	return draws
}

// spend is draws for a call that has ended.
func (ps *plans) spend(c *call, dollars float64, now time.Time) []event.Draw {
	if c.holder.metered {
		return nil
	}
	draws := ps.draws(c, dollars, now)
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for _, g := range ps.gauges.get(c.holder.owner) {
		g.unshown += dollars
	}
	return draws
}
