package governor

import (
	"cmp"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
)

// BackOffs lists those in force for every owner, the longest first.
func (g *Governor) BackOffs() []api.BackOff {
	list := []api.BackOff{}
	g.each(func(acc *account, now time.Time) {
		for _, b := range acc.core.BackOffs(now) {
			b.Until = g.clock.onWall(b.Until).UTC()
			b.NextProbe = g.clock.onWall(b.NextProbe).UTC()
			list = append(list, b)
		}
	})
	slices.SortFunc(list,
		func(x, y api.BackOff) int { return cmp.Or(y.Until.Compare(x.Until), cmp.Compare(x.ID, y.ID)) })
	return list
}

// Lift ends a back-off, and returns once that is in the ledger.
func (g *Governor) Lift(b api.BackOff, actor string) error {
	acc, now := g.lockKnown(b.Owner)
	if acc == nil {
		return nil
	}
	acc.used = now // so that the fleet is told soon
	acc.core.Lift(now, b.ID, actor)
	seq := acc.seq
	acc.unlock(now)
	return g.commit(seq, nil)
}
