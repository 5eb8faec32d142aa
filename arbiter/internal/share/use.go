package share

import (
	"cmp"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/forecast"
)

// A Use is a member's spending and demand in one place, or in several together.
type Use struct {
	// Agent is its name as given, if it has only one.
	Agent   string
	Used    float64
	Outlook forecast.Outlook
	// Job says that the outlook is that of a burst which the pool could not sustain.
	Job           bool
	Runaway, Loop bool
	// Paced counts the places in which it is being paced.
	Paced int
}

// Plus adds the use in another place.
func (u Use) Plus(other Use) Use {
	return Use{cmp.Or(u.Agent, other.Agent), u.Used + other.Used, u.Outlook.Plus(other.Outlook),
		u.Job || other.Job, u.Runaway || other.Runaway, u.Loop || other.Loop, u.Paced + other.Paced}
}

// Uses visits every member's use here, with so many seconds to the reset.
func (s *Shares) Uses(now time.Time, size Size, toReset float64, visit func(Key, Use)) {
	s.each(func(key Key, m *member) { visit(key, m.use(now, size, toReset)) })
}

func (m *member) use(now time.Time, size Size, toReset float64) Use {
	u := Use{
		Used: m.Used, Outlook: m.Demand.Outlook(now, size.Window),
		Runaway: m.Runaway, Loop: m.loop.found(),
	}
	if !m.Several {
		u.Agent = m.Agent
	}
	switch {
	case now.Before(m.pacedUntil):
		u.Outlook.Rate = max(u.Outlook.Rate, m.pacedRate)
		u.Paced = 1
		u.Job = m.burst.fast
	case m.burst.count >= recurring:
		// Job follows job, so the average is what to expect.
		watched := min(now.Sub(m.first).Seconds(), 2*size.Window.Seconds()-toReset)
		if average := (m.Used + m.Past[0]) / max(watched, 1); average < u.Outlook.Rate && m.burst.fast {
			u.Outlook = scale(u.Outlook, average/u.Outlook.Rate)
		}
	case m.burst.fast && m.burst.ended(now, times.Later(m.burst.last, m.pacedUntil), size.Window):
		u.Outlook = forecast.Outlook{}
	default:
		u.Job = m.burst.fast
	}
	return u
}

func scale(o forecast.Outlook, by float64) forecast.Outlook {
	o.Rate = o.Rate * by
	o.Requests = o.Requests * by
	o.Noise = o.Noise * by
	o.Burst = o.Burst * by
	o.RateVariance = o.RateVariance * by * by
	return o
}
