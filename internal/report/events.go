package report

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"math"
	"net/url"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

// MaxEvents is the highest limit and tail of Events.
const MaxEvents = 10_000

const defaultEvents = 1_000

// errEnough ends a scan early.
var errEnough = errors.New("enough")

// Events writes events as JSON Lines, oldest first. Its parameters:
//
//	after, through  only events numbered above after, and at most through
//	since, until    times, or times ago
//	type            a list, with commas
//	agent, run      only that agent's, or that run's
//	held=1          only verdicts that are not plain approvals; without type, only intent_decided
//	distinct=1      only the newest of those alike in type, agent, pool and verdict; limit then keeps the last N
//	limit=N         the first N, 1,000 unless given
//	tail=N          the last N
//
// To follow with a narrow filter, pass the ledger's Seq from GET /status as through. If fewer than limit events
// come, that number is the next after, and nothing is read twice.
func Events(w io.Writer, l *ledger.Ledger, q url.Values) error {
	p := newParams(q, "after", "through", "since", "until", "type", "agent", "run", "held", "distinct", "limit", "tail")
	f := filter{agent: q.Get("agent"), run: q.Get("run"),
		Query: ledger.Query{Types: p.types(), Held: p.flag("held"), Reuse: true,
			After:   p.number("after", 0, 0, math.MaxUint64),
			Through: min(p.number("through", math.MaxUint64, 0, math.MaxUint64), l.Health().Seq)}}
	f.From, f.To = p.period(time.Now())
	tail := p.number("tail", 0, 1, MaxEvents)
	limit := p.number("limit", cmp.Or(tail, defaultEvents), 1, MaxEvents)
	distinct := p.flag("distinct")
	if p.err != nil || f.Through <= f.After {
		return p.err
	}
	if f.Types == 0 && f.Held {
		f.Types = event.IntentDecided
	}
	out := bufio.NewWriterSize(w, 32<<10)
	lines := json.NewEncoder(out)
	if distinct {
		events, err := f.distinct(l, int(min(limit, cmp.Or(tail, limit))))
		for i := 0; err == nil && i < len(events); i++ {
			err = lines.Encode(events[i])
		}
		return cmp.Or(err, out.Flush())
	}
	if tail > 0 {
		var err error
		if f.After, err = f.startOfTail(l, int(min(tail, limit))); err != nil {
			return err
		}
	}

	err := f.each(l, func(r *event.Record, t event.Type, _ uint64) error {
		if err := lines.Encode(eventOf(r, t)); err != nil {
			return err
		}
		if limit--; limit == 0 {
			return errEnough
		}
		return nil
	})
	if err != nil && !errors.Is(err, errEnough) {
		return err
	}
	return out.Flush()
}

type filter struct {
	ledger.Query
	agent, run string
}

// each visits the events that pass, one by one.
func (f filter) each(l *ledger.Ledger, visit func(r *event.Record, t event.Type, seq uint64) error) error {
	return l.Scan(f.Query, func(r *event.Record) error {
		if f.agent != "" && cmp.Or(r.Intent.Agent, noAgent) != f.agent || f.run != "" && r.Intent.Run != f.run {
			return nil
		}
		for rest, seq := r.Types, r.Seq; rest != 0; rest, seq = rest&(rest-1), seq+1 {
			if t := rest & -rest; seq > f.After && seq <= f.Through && (f.Types == 0 || f.Types.Has(t)) {
				if err := visit(r, t, seq); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// startOfTail finds the number that the last n events come after. It looks back in stretches that double.
func (f filter) startOfTail(l *ledger.Ledger, n int) (uint64, error) {
	floor, start := f.After, f.Through
	for stretch := uint64(8 * n); f.Through > floor; stretch, f.Through = 2*stretch, f.After {
		f.After = f.Through - min(stretch, f.Through-floor)
		last, found := make([]uint64, n), 0
		err := f.each(l, func(_ *event.Record, _ event.Type, seq uint64) error {
			last[found%n] = seq
			found++
			return nil
		})
		if err != nil {
			return 0, err
		} else if found >= n {
			return last[found%n] - 1, nil
		} else if found > 0 {
			start, n = last[0]-1, n-found
		}
	}
	return start, nil
}
