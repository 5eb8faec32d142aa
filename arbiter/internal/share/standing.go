package share

import (
	"slices"

	"github.com/ratelord/ratelord/forecast"
)

const (
	// roundingError must not cost a member its last whole unit.
	roundingError = 1e-6
	// heavyDemand is the part of all demand from which a member leaves others more room under the secondary limits.
	heavyDemand = 0.25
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
	st.Alone = d.alone(&st.Claim)
	st.Class = classify(p, d, &st)

	t := d.tier(p, st.rank, st.demoted, st.yields(p, d))
	st.Urgent = t.urgent
	st.Kept = min(classes[st.Class].leaves(p), max(0, p.Limit-cost))
	st.Room = p.Free - p.Reserves - st.Kept
	if !st.urgent() {
		share := max(0, d.Free-p.Reserves-max(st.Kept+t.expected, t.worst))
		st.Room = min(share-max(0, d.Free-p.Free), t.level(share, wanted)-st.Used)
	}
	st.Room = max(0, st.Room+roundingError)
	return st
}

// alone reports whether no other member has asked lately.
func (d *Division) alone(c *Claim) bool { return d.present == 0 || d.present == 1 && c.present }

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
	lighter := st.regular && st.Used < lightShare*p.OutsideUsed
	runsOutAnyway := d.Outside.Rate*p.ToReset >= d.Free && st.Used < largeShare*p.Limit && !classes[st.Class].even
	return !lighter && !runsOutAnyway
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
	return m.claim.Outlook.Rate > heavyDemand*d.Total.Rate, d.alone(&m.claim)
}
