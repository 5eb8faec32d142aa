// Package meter keeps one owner within limits on pace, such as GitHub's secondary limits.
package meter

import (
	"cmp"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	maxKeys = 1024 // for each limit; the rest share one meter
	// The first roundTrip seconds of a response time are put down to the network, not the provider's work. So is
	// whatever passes longestWork, which is the provider's own timeout.
	roundTrip   = 0.3
	longestWork = 10
)

// A Set is all of an owner's meters. The zero value has counted nothing.
type Set struct {
	Meters map[string]map[string]*meter // by the limit's name, then its key
	// UsualWork is the seconds that the provider has lately worked on a request.
	UsualWork float64

	remote remote
}

// meter returns nil if a limit has no meter and none is to be made.
func (s *Set) meter(t *event.Charge, create bool) *meter {
	byKey, key := s.Meters[t.Name], t.Key
	if byKey[key] == nil && len(byKey) >= maxKeys {
		key = ""
	}
	if byKey[key] == nil && create {
		if s.Meters == nil {
			s.Meters = map[string]map[string]*meter{}
		}
		if byKey == nil {
			byKey = map[string]*meter{}
			s.Meters[t.Name] = byKey
		}
		byKey[key] = &meter{}
	}
	return byKey[key]
}

// kept is how long a charge stays on its meter: a little past its span, since the provider counts from its arrival.
func (s *Set) kept(t *event.Charge) time.Duration {
	kept := t.Span + cmp.Or(t.Slack, time.Second)
	if t.Even {
		kept *= time.Duration(1 + s.remote.nodes)
	}
	return kept
}

// Charge counts a request as it leaves.
func (s *Set) Charge(now time.Time, charges []event.Charge) {
	for _, t := range charges {
		if !t.Timed {
			s.meter(&t, true).add(now, s.kept(&t), t.Units)
		}
	}
}

// ChargeTime counts the time that a request's answer took.
func (s *Set) ChargeTime(now time.Time, charges []event.Charge, elapsed time.Duration) {
	if len(charges) == 0 {
		return
	}
	work := min(max(0, elapsed.Seconds()-roundTrip), longestWork)
	s.UsualWork += (work - s.UsualWork) / 8
	for _, t := range charges {
		if t.Timed && work > 0 {
			s.meter(&t, true).add(now, s.kept(&t), work)
		}
	}
}

// Forget drops the meters that have nothing on them.
func (s *Set) Forget(now time.Time) {
	for name, byKey := range s.Meters {
		for key, m := range byKey {
			m.expire(now)
			if len(m.Charges) == 0 {
				delete(byKey, key)
			}
		}
		if len(byKey) == 0 {
			delete(s.Meters, name)
		}
	}
	if len(s.Meters) == 0 {
		s.Meters = nil
	}
}

// A Fit says how a request stands against one limit.
type Fit struct {
	Units, Limit float64
	// Until is when it fits, and Turn when it does after those ahead of it.
	Until, Turn time.Time
	// MustPublish says that the other nodes must hear of this one's charges first.
	MustPublish bool
}

// Stretch returns when a request that fits should go, if its client can wait no longer than patience at a time.
func (s *Set) Stretch(now time.Time, t *event.Charge, patience time.Duration) time.Time {
	if m := s.meter(t, false); m != nil && !t.Timed {
		return m.stretch(now, t.Limit, t.Units, patience)
	}
	return now
}

// Fit sets a request against a share of one limit, with so many units waiting ahead and requests in flight.
func (s *Set) Fit(now time.Time, t *event.Charge, share, ahead float64, inFlight int) Fit {
	f := Fit{Units: t.Units, Limit: max(1, share*t.Limit)}
	m, pending := s.meter(t, false), 0.0
	if m == nil {
		m = &meter{}
	}
	if t.Timed {
		f.Units = max(s.UsualWork, 1e-3)
		pending = s.UsualWork * float64(inFlight)
	}
	if t.Even {
		f.Limit = t.Limit // there is no room in it to keep for anyone
	} else {
		m, f.Limit, f.MustPublish = s.remote.share(now, t, m, f.Limit, ahead+f.Units+pending)
	}
	f.Units = min(f.Units, f.Limit)
	f.Until = m.fits(now, s.kept(t), f.Limit, min(f.Units+pending, f.Limit))
	f.Turn = m.fits(now, s.kept(t), f.Limit, ahead+f.Units)
	return f
}
