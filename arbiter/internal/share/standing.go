package share

import (
	"slices"

	"github.com/ratelord/ratelord/forecast"
)

// A Standing is where one member stands in a pool at this moment.
type Standing struct {
	Claim
	// Room is what it may still take at full speed, and Kept what it must leave in the pool.
	Room, Kept float64
	// Urgent is the demand of higher ranks and outside use.
	Urgent forecast.Outlook
	// Alone says that nobody else has asked lately.
	Alone bool
	Class Class
}

// Standing follows from the latest division. agent is the member's name as given, and cost that of its request.
func (s *Shares) Standing(p *Supply, key Key, agent string, cost float64) Standing {
	d, m := &s.division, s.find(key)
	var st Standing
	if m != nil && m.divisionNo == d.number {
		st.Claim = m.claim
	} else if i := d.index(key); i >= 0 {
		st.Claim = d.Claims[i]
	} else {
		st.Key = key
		st.setRank(p, agent)
	}
	wanted := st.Used + st.want
	if m != nil {
		st.Used = m.Used + st.elsewhere.Used
	}
	st.Alone = d.present == 0 || d.present == 1 && st.present
	st.Class = classify(p, d, &st)

	t := d.tier(p, st.rank, st.demoted, st.yields(p, d))
	st.Urgent, st.Kept = t.urgent, min(st.keep(p, d), max(0, p.Limit-cost))
	st.Room = p.Free - p.Reserves - st.Kept
	if !st.urgent() {
		share := max(0, d.Free-p.Reserves-max(st.Kept+t.expected, t.worst*B("p99")))
		st.Room = min(share-max(0, d.Free-p.Free), t.level(share, wanted)-st.Used)
	}
	st.Room = max(0, st.Room+1e-6)
	return st
}

// index finds a member that has asked only elsewhere.
func (d *Division) index(key Key) int {
	i, found := slices.BinarySearchFunc(d.Claims, key, func(c Claim, key Key) int { return c.compare(key) })
	if !found {
		return -1
	}
	return i
}

// yields reports whether the member leaves room for outside use. That would only starve one that is far lighter,
// or a job on a pool that outside use is going to empty anyway.
func (st *Standing) yields(p *Supply, d *Division) bool {
	lighter := st.regular && st.Used < p.OutsideUsed/2 && On("lighter")
	runsOutAnyway := d.Outside.Rate*p.ToReset >= d.Free && st.Used < largeShare*p.Limit && !classes[st.Class].even && On("anyway")
	return !lighter && !runsOutAnyway
}

// keep is what the member must leave in the pool.
func (st *Standing) keep(p *Supply, d *Division) float64 {
	kept := classes[st.Class].leaves(p)
	if st.Class == Heavy && st.Used >= pLarge*p.Limit {
		kept = p.kept(pLeave)
	}
	if st.Class == Runaway {
		kept = float64(int(min(pShare*p.Limit, pK*p.rate()*p.ToReset)))
	}
	if kept >= p.keptBack() && st.Class != Lone && On("uncertainty") && (st.Class == Heavy || st.Class == Runaway || st.Class == Loop || st.Class == Background) {
		return max(kept, min(d.uncertainty, p.KeepBack*p.Limit))
	}
	return kept
}

// Used is what a claim's member has used by now.
func (s *Shares) Used(c *Claim) (here, elsewhere float64) {
	if m := s.Members[c.Urgency-1][c.id()]; m != nil {
		here = m.Used
	}
	return here, c.elsewhere.Used
}

// Heavy reports whether a member makes over a quarter of the demand, and whether it has the pool to itself.
func (s *Shares) Heavy(key Key) (heavy, alone bool) {
	d, m := &s.division, s.find(key)
	if m == nil || m.divisionNo != d.number {
		return false, d.present == 0
	}
	return m.claim.Outlook.Rate > d.Total.Rate/4, d.present == 0 || d.present == 1 && m.claim.present
}
