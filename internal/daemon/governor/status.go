package governor

import (
	"cmp"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// briefBackOff is part of the usual traffic with some providers, and no cause for a warning.
const briefBackOff = time.Second

// Describe fills in a status's pools and raises it for their owners' problems. With chart, each pool has its history
// and fan.
func (g *Governor) Describe(s *api.Status, chart bool) {
	s.Pools = []api.Pool{}
	g.describeBudgets(s)
	s.BackOffs = g.BackOffs()
	for _, b := range s.BackOffs {
		if b.Until.Sub(s.Time) > briefBackOff {
			s.Raise(api.Warning, b.String())
		}
	}
	g.each(func(acc *account, now time.Time) {
		if level, why := acc.core.Trouble(now); level != api.OK {
			s.Raise(level, acc.owner+": "+why)
		}
		for _, p := range acc.core.View(now, chart) {
			if chart && p.Reset != 0 {
				opened := float64(p.Reset) - p.WindowSeconds
				p.History = slices.DeleteFunc(slices.Clone(acc.history[p.Resource]), func(s api.Sample) bool {
					return s.Time < opened
				})
				p.History = append(p.History, api.Sample{Time: float64(now.UnixMilli()) / 1e3, Remaining: p.Remaining})
			}
			if p.Reset != 0 {
				p.Reset = g.clock.onWall(time.Unix(p.Reset, 0)).Unix()
			}
			s.Pools = append(s.Pools, p)
		}
	})
	slices.SortStableFunc(s.Pools, func(x, y api.Pool) int { return cmp.Compare(x.Owner, y.Owner) })
	if g.snapshots.damage != nil {
		s.Raise(api.Warning, g.snapshots.damage.Error())
	}
}

// Pools describes one owner's pools.
func (g *Governor) Pools(owner string) []api.Pool {
	acc, now := g.lockKnown(owner)
	if acc == nil {
		return nil
	}
	defer acc.unlock(now)
	return acc.core.View(now, false)
}

// OpenReservations lists those of every owner, soonest to expire first.
func (g *Governor) OpenReservations() (open []arbiter.OpenReservation) {
	g.each(func(acc *account, now time.Time) {
		for _, r := range acc.core.OpenReservations(now) {
			r.Expires = g.clock.onWall(r.Expires)
			open = append(open, r)
		}
	})
	slices.SortStableFunc(open, func(x, y arbiter.OpenReservation) int { return x.Expires.Compare(y.Expires) })
	return open
}
