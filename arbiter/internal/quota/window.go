package quota

import (
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
)

const (
	maxWindows = 4 // live counters of one pool
	maxDebts   = 16
	// ResetGrace is how long a window outlasts its reset: the provider still refuses in that very second.
	ResetGrace = time.Second
	// ResetWobble is how far one window's reported reset may move.
	ResetWobble = 2 * time.Second
	// nearlyUnused is the share of a pool below which a window is taken to have just opened.
	nearlyUnused = 0.05
)

// A Window is one counter of the provider's, known by its reset.
type Window struct {
	Limit, Used float64
	Reset       time.Time // on the provider's clock
	// Main marks the window whose end starts a new epoch.
	Main bool
	// Answered says that an answer's headers showed it. AnswerUsed is their figure, which outranks a poll's.
	Answered   bool
	AnswerUsed float64
	PolledAt   time.Time
	// Base was spent before anyone watched. Explained adds what this node spent and what it has reported as outside
	// use.
	Base        float64
	Explained   float64
	ExplainedAt time.Time
	// Own is what this node spent.
	Own float64
}

// Remaining is what the provider would still allow.
func (w *Window) Remaining() float64 { return max(0, w.Limit-w.Used) }

// Outside is what has been reported as spent past the proxy.
func (w *Window) Outside() float64 { return w.Explained - w.Base - w.Own }

// Explain accounts for units as outside use.
func (w *Window) Explain(now time.Time, units float64) {
	w.Explained += units
	w.ExplainedAt = now
}

// Rebase takes it that no more than base was spent before anyone watched.
func (w *Window) Rebase(base float64) {
	if base < w.Base {
		w.Base, w.Explained = base, w.Explained-(w.Base-base)
	}
}

// Tightest returns the window with the least left, or nil.
func (p *Pool) Tightest() *Window {
	var tight *Window
	for _, w := range p.Windows {
		if tight == nil || w.Remaining() < tight.Remaining() {
			tight = w
		}
	}
	return tight
}

// Grace is how long a window outlasts its reset.
func (p *Pool) Grace() time.Duration {
	if p.Exact {
		return 0
	}
	return ResetGrace
}

// Wobble is how far apart two reports of one window's reset may lie.
func (p *Pool) Wobble() time.Duration {
	if p.Exact {
		return min(ResetWobble, p.Length()/2)
	}
	return ResetWobble
}

// Window returns the one with that reset, or nil.
func (p *Pool) Window(reset time.Time) *Window {
	for _, w := range p.Windows {
		if w.Reset.Sub(reset).Abs() <= p.Wobble() {
			return w
		}
	}
	return nil
}

// windows is the quota of a pool without a Bucket. The provider's counters are the truth, so what has been spent and
// not yet seen is kept beside them: in flight, or as a debt.
type windows struct{ *Pool }

// remaining takes a pool between windows to be full.
func (p windows) remaining(time.Time) float64 {
	if w := p.Tightest(); w != nil {
		return w.Remaining()
	}
	return p.Limit
}

func (p windows) free(now time.Time) float64 { return p.remaining(now) - p.Committed(now) }

func (p windows) fullAt(now time.Time) time.Time {
	if len(p.Windows) == 0 && p.Until.IsZero() {
		return time.Time{}
	}
	return p.Reset(now)
}

func (p windows) stale(now time.Time) bool { return p.distrusted || now.Sub(p.Seen) > p.StaleAfter() }

// reserve has nothing to add to the pool's InFlight.
func (p windows) reserve(time.Time, *Flight) {}

func (p windows) settle(now time.Time, _, spent float64, seen bool) {
	if seen || p.Limit == 0 || spent <= 0 {
		return
	}
	if w := p.Tightest(); w != nil {
		w.addOwn(spent)
	}
	if last := len(p.Debts) - 1; last+1 >= maxDebts {
		spent += p.Debts[last].Cost
		p.Debts = p.Debts[:last]
	}
	p.Debts = append(p.Debts, debt{now, p.book.Clock.provider(now), spent})
}

func (w *Window) addOwn(units float64) {
	w.Explained += units
	w.Own += units
}

func (p windows) see(now time.Time, r *Reading) bool {
	reset := r.Reset.UTC()
	if !p.book.Clock.provider(now).Before(reset.Add(p.Grace())) {
		return false
	}
	used := r.Limit - r.Remaining
	w := p.Window(reset)
	if w == nil {
		if r.Exact && len(p.Windows) > 0 { // there is one counter, so the window before is over
			p.Windows = nil
			p.newEpoch(p.book.Clock.provider(now))
		}
		if r.Replaces && len(p.Windows) > 0 && p.Flying == 0 {
			p.Windows = nil
			p.newEpoch(p.book.Clock.provider(now))
		}
		if r.Polled && slices.ContainsFunc(p.Windows, func(w *Window) bool { return w.AnswerUsed > 0 }) {
			return false // a poll can describe a counter that requests never meet
		}
		w = p.open(now, reset, used-r.Cost)
	}
	w.Reset = times.Later(w.Reset, reset)
	w.Limit = max(w.Limit, r.Limit)
	if r.Exact {
		w.Limit, p.Learnt = r.Limit, r.Length
	}
	w.addOwn(r.Cost)
	if r.Polled {
		w.Used, w.PolledAt = max(w.Used, used), now
	} else {
		w.Answered = true
		if r.Rounding > 0 && r.Flight.Sent.After(p.Seen) {
			w.AnswerUsed = used // a share of an allowance falls when the allowance is raised
		}
		w.AnswerUsed = max(w.AnswerUsed, used)
		w.Used = max(w.Used, used)
		if r.Flight.Sent.After(w.PolledAt) {
			w.Used = w.AnswerUsed
		}
	}
	if justOpened := used <= max(1, nearlyUnused*r.Limit); justOpened && !r.Exact && !r.Date.IsZero() {
		p.Learnt = max(p.Learnt, reset.Sub(r.Date))
	}
	if id := p.identity(r.Identity); id != nil {
		id.Ceiling = r.Limit
	}
	p.Debts = slices.DeleteFunc(p.Debts, func(d debt) bool { return d.At.Before(r.Flight.Sent) })
	p.Limit = w.Limit
	p.Until = time.Time{}
	return true
}

// open adds a window. It replaces any that was only polled, and any still unused, whose reset slides with each look.
func (p windows) open(now, reset time.Time, usedBefore float64) *Window {
	p.Windows = slices.DeleteFunc(p.Windows, func(w *Window) bool { return w.AnswerUsed == 0 })
	if len(p.Windows) >= maxWindows {
		tight := p.Tightest()
		i := slices.IndexFunc(p.Windows, func(w *Window) bool { return w != tight && !w.Main })
		p.Windows = slices.Delete(p.Windows, i, i+1)
	}
	w := &Window{Reset: reset, Base: usedBefore, Explained: usedBefore, ExplainedAt: now}
	if len(p.Windows) == 0 && now.Sub(p.Seen) <= p.StaleAfter() {
		// The pool has been watched since before this window, so all that is used is news, except what we owe.
		w.Base = 0
		w.Explained = p.Owed()
		w.Own = p.Owed()
		w.ExplainedAt = p.Seen
	}
	w.Main = !slices.ContainsFunc(p.Windows, func(w *Window) bool { return w.Main })
	p.Windows = append(p.Windows, w)
	p.Version++
	return w
}
