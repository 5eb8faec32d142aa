package meter

import (
	"slices"
	"time"
)

// A meter sums charges over a sliding span.
type meter struct {
	Charges []charge // soonest to expire first
	Sum     float64

	// unpublished is what has been added since the other nodes were last told.
	unpublished float64
	last        time.Time // of the latest charge
}

type charge struct {
	Expires time.Time
	Units   float64
}

func (m *meter) expire(now time.Time) {
	for len(m.Charges) > 0 && !now.Before(m.Charges[0].Expires) {
		m.Sum -= m.Charges[0].Units
		m.Charges = m.Charges[1:]
	}
	if len(m.Charges) == 0 {
		*m = meter{}
	}
}

// add rounds the expiry up to 1/240 of the span, which bounds the list.
func (m *meter) add(now time.Time, span time.Duration, units float64) {
	m.expire(now)
	m.Sum += units
	m.unpublished += units
	m.last = now
	expires := now.Add(span)
	if last := len(m.Charges) - 1; last >= 0 && !expires.After(m.Charges[last].Expires) {
		m.Charges[last].Units += units
		return
	}
	m.Charges = append(m.Charges, charge{expires.Add(span / 240), units})
}

// fits returns when so many more units will fit under the limit.
func (m *meter) fits(now time.Time, span time.Duration, limit, units float64) time.Time {
	m.expire(now)
	var spans time.Duration
	for ; units > limit; units -= limit {
		spans += span
	}
	when, excess := now, m.Sum+units-limit
	for i := 0; excess > 0 && i < len(m.Charges); i++ {
		when = m.Charges[i].Expires
		excess -= m.Charges[i].Units
	}
	return when.Add(spans)
}

// stretch returns when so many units should go, for a client that can wait no longer than patience. Near the limit
// it spreads what is spare until the oldest charge expires, so that the client never meets one long wait.
func (m *meter) stretch(now time.Time, limit, units float64, patience time.Duration) time.Time {
	if len(m.Charges) == 0 || m.Sum+units > limit {
		return now
	}
	spacing := m.Charges[0].Expires.Sub(m.last) / time.Duration(min(1+(limit-m.Sum)/units, 1e6))
	if spacing < patience {
		return now
	}
	return m.last.Add(spacing)
}

// plus returns a meter with the charges of both.
func (m *meter) plus(other *meter) *meter {
	if other == nil {
		return m
	}
	sum := &meter{Charges: slices.Concat(m.Charges, other.Charges), Sum: m.Sum + other.Sum}
	slices.SortFunc(sum.Charges, func(x, y charge) int { return x.Expires.Compare(y.Expires) })
	return sum
}
