package governor

import (
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

// Keys of what the governor puts in the fleet's directory.
const (
	ownerKey       = "owner:"
	reservationKey = "intent:"
)

// quietAfter is how long after its last request a node goes on speaking of an owner. It then holds no lease, so the
// next request waits for one exchange.
const quietAfter = 5 * time.Minute

// A Fleet links this node with the others. It calls Publish, then Merge or Isolate, again and again.
type Fleet interface {
	// Hurry asks for an exchange soon, and does not block. Sync waits briefly for one.
	Hurry()
	Sync()
	// Get and Put use a directory that all nodes share. An empty value is not sure while the directory is lost.
	Get(key string) (value string, sure bool)
	Put(key, value string)
}

// Publish returns this node's update on each owner that is due for an exchange; with all, on every one in use.
func (g *Governor) Publish(all bool) (updates []gossip.Update) {
	// The totals come first, so that the accounts have the latest when they take in their replies.
	periods := g.totals.Publish(g.clock.now())
	if len(periods) > 0 ||
		slices.ContainsFunc(g.Rules().Budgets, func(b policy.Budget) bool { return b.AcrossOwners }) {
		updates = append(updates, gossip.Update{Owner: gossip.AllOwners, Digest: gossip.Digest{Periods: periods}})
	}
	g.each(func(acc *account, now time.Time) {
		period := gossip.IdlePeriod
		if acc.used.After(acc.exchanged.Add(-gossip.IdlePeriod)) {
			period = gossip.BusyPeriod
		}
		stopping := g.stopping.Load()
		inUse := now.Sub(acc.used) < quietAfter || acc.core.Busy() || acc.core.BackOffs(now) != nil
		due := all || stopping || acc.core.Starved() || now.Sub(acc.exchanged) >= period*9/10
		if acc.quiet && !inUse || !due {
			return
		}
		update := gossip.Update{Owner: acc.owner, Asked: now}
		update.Digest, update.Claims = acc.core.Publish(now, !inUse || stopping && all)
		acc.exchanged, acc.quiet = now, !inUse
		updates = append(updates, update)
	})
	return updates
}

// Merge takes in the reply to an update.
func (g *Governor) Merge(update *gossip.Update, reply *gossip.Reply) {
	if update.Owner == gossip.AllOwners {
		g.totals.Hear(g.clock.now(), reply.Peers)
		return
	}
	if acc, now := g.lockKnown(update.Owner); acc != nil {
		acc.core.Merge(now, update.Asked, reply)
		acc.unlock(now)
	}
	for _, peer := range reply.Peers {
		for _, r := range peer.Reservations {
			g.reservations.LoadOrStore(r.ID, update.Owner) // so that it is found without the directory
		}
	}
}

// Directory returns the entries of the fleet's directory that this node knows.
func (g *Governor) Directory() map[string]string {
	entries := map[string]string{}
	for identity, entry := range g.owners.copy() {
		entries[ownerKey+identity] = entry.Owner
	}
	for id, owner := range g.reservations.Range {
		entries[reservationKey+id.(string)] = owner.(string)
	}
	return entries
}

// Isolate says that the exchange is failing, in a fleet last known to have so many nodes.
func (g *Governor) Isolate(nodes int) {
	g.each(func(acc *account, now time.Time) { acc.core.Isolate(now, nodes) })
}
