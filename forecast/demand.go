package forecast

import (
	"encoding/json"
	"math"
	"time"
)

// Fractions of the window.
const (
	minPatience = 1.0 / 40 // a shorter silence is never taken for the end of the work
	maxPatience = 1
	newWork     = 3.0 / 4 // a spender that went quiet and stayed so this long starts afresh
	burstLength = 1.0 / 200
	instant     = 1e-6 // the shortest span that is divided by
)

// Amounts are held within these bounds so that no square underflows or overflows.
const minUnits, maxUnits = 1e-9, 1e15

// Demand is the history of what one spender has asked of one pool, in a fixed 200 bytes or so.
// The zero value has seen nothing. It survives encoding/json exactly, and is not safe for
// concurrent use.
//
// An amount that is not positive is ignored. Time that runs backwards is taken to stand still.
type Demand struct {
	history history
	doubt   doubt
}

type history struct {
	Bank  bank    `json:"bank"`
	Start float64 `json:"start"` // of the open bucket, in Unix seconds
	Last  float64 `json:"last"`  // the latest request
	Open  float64 `json:"open"`  // units in the open bucket

	// Sums that fade at the pace of the bank's memory.
	Requests    float64 `json:"requests"`
	Units       float64 `json:"units"`
	UnitSquares float64 `json:"unit_squares"`
	Gaps        float64 `json:"gaps"`
	GapSquares  float64 `json:"gap_squares"`
}

// doubt is the share by which the rate may be wrong, on top of what the history shows.
type doubt struct {
	Share float64 `json:"share"`
	Since float64 `json:"since"`
}

// Add records one request for units.
func (d *Demand) Add(now time.Time, window time.Duration, units float64) {
	if !(units >= minUnits) {
		return
	}
	h, t, w := &d.history, unix(now), seconds(window)
	units = min(units, maxUnits)
	t = h.resume(t, t, w)
	h.count(t, 1, units)
	h.advance(t, w)
	h.Open += units
	h.Last = t
}

// Spread records spending that was noticed late: units went at unknown moments between from and
// to. Any part of that span which is already recorded is not counted a second time.
func (d *Demand) Spread(from, to time.Time, window time.Duration, units float64) {
	if !(units >= minUnits) {
		return
	}
	h, begin, end, w := &d.history, unix(from), unix(to), seconds(window)
	units = min(units, maxUnits)
	if end-begin > w {
		units, begin = units*w/(end-begin), end-w
	}
	begin = h.resume(min(begin, end), end, w)
	end = max(begin, end)

	// A sudden lump says as little about a rate as one request does; a long span says more.
	h.count(end, max(1, min(units, (end-begin)/(w*burstLength))), 0)
	h.Units += units
	h.UnitSquares += units * min(units, 1)

	h.advance(begin, w)
	for range bucketsPerWindow + 1 {
		edge := h.Start + w/bucketsPerWindow
		if edge <= begin || edge >= end {
			break
		}
		part := units * (edge - begin) / (end - begin)
		h.Open += part
		h.closeBucket(edge, w)
		units, begin = max(0, units-part), edge
	}
	h.Open += units
	h.Last = end
}

// Widen makes outlooks less sure, after the pool turned out to differ from what was believed by
// the fraction drift. The effect wears off over one window.
func (d *Demand) Widen(now time.Time, window time.Duration, drift float64) {
	t := unix(now)
	if share := min(math.Abs(drift), 1); share > d.doubt.at(t, seconds(window)) {
		d.doubt = doubt{Share: share, Since: t}
	}
}

// Outlook forecasts demand from now on, without changing d. Its cost does not grow with the
// history or the silence. Once a silence is longer than the spender's habits explain, the outlook
// fades, and at twice that length it is zero: after a twentieth of the window for a busy job that
// has ended, and after two windows at the latest.
func (d *Demand) Outlook(now time.Time, window time.Duration) Outlook {
	if d.history.Requests == 0 {
		return Outlook{}
	}
	t, w := max(unix(now), d.history.Last), seconds(window)
	active := min(1, 2-(t-d.history.Last)/d.history.patience(w))
	if active <= 0 {
		return Outlook{}
	}
	h, bucket := d.history, w/bucketsPerWindow
	size := h.size()
	h.advance(t, w)
	h.Bank.observe(h.Open, max(t-h.Start, w*instant), bucket, size)
	rate, scatter, wander := h.Bank.blend(bucket)

	watched := h.Bank.Seconds + h.benefitOfDoubt(w)
	scale := active * h.Bank.Seconds / watched
	rate *= scale
	noise := rate * size
	scatter = max(scatter*scale, noise)
	share := d.doubt.at(t, w)
	wider := (1 + share) * (1 + share)
	return Outlook{
		Rate:         rate,
		RateVariance: wander*scale*scale + active*scatter/watched + share*share*rate*rate,
		Requests:     rate * max(h.Requests/h.Units, 1/size),
		Noise:        noise * wider,
		Burst:        (scatter - noise) * wider,
		BurstSeconds: w * burstLength,
	}
}

// resume prepares for activity from begin to end, and returns when it is taken to begin.
func (h *history) resume(begin, end, window float64) float64 {
	silence := begin - h.Last
	switch {
	case h.Requests == 0, silence > window*newWork && silence >= 2*h.patience(window):
		*h = history{Start: begin, Last: begin}
	case end < h.Last-window/bucketsPerWindow:
		// The clock was set back. Waiting for it to catch up would pile every request into one instant.
		h.Start, h.Last = h.Start+end-h.Last, end
	}
	return max(begin, h.Last)
}

// count adds to the sums that describe the spender's habits.
func (h *history) count(t, requests, units float64) {
	gap := t - h.Last
	h.Gaps += gap
	h.GapSquares += gap * gap
	h.Requests += requests
	h.Units += units
	h.UnitSquares += units * units
}

// advance closes the buckets that have ended by t, which is at most twice the patience after Last.
func (h *history) advance(t, window float64) {
	for range 2*maxPatience*bucketsPerWindow + 1 {
		// The open bucket reaches past its width if the window has just shrunk.
		edge := max(h.Start+window/bucketsPerWindow, h.Last)
		if t < edge {
			return
		}
		h.closeBucket(edge, window)
	}
}

func (h *history) closeBucket(edge, window float64) {
	h.Bank.observe(h.Open, max(edge-h.Start, window*instant), window/bucketsPerWindow, h.size())
	h.Start, h.Open = edge, 0
	const keep = 1 - 1.0/memoryBuckets
	h.Requests *= keep
	h.Units *= keep
	h.UnitSquares *= keep
	h.Gaps *= keep
	h.GapSquares *= keep
}

// size is the cost of the request that a typical unit belongs to.
func (h *history) size() float64 { return h.UnitSquares / h.Units }

// benefitOfDoubt is idle time assumed before the first request, so that one request reads as one
// a window. It vanishes quickly as more arrive.
func (h *history) benefitOfDoubt(window float64) float64 {
	return window / max(1, h.Requests*h.Requests)
}

// patience is the longest silence that the spender's habits explain: seven gaps if its requests
// are evenly spaced, and ten if they are random. The second term weighs each gap by its length, so
// it is far longer for a spender that has paused and come back before.
func (h *history) patience(window float64) float64 {
	p := 4 * (h.Gaps + h.benefitOfDoubt(window)) / h.Requests
	if h.Gaps > 0 {
		p += 3 * h.GapSquares / h.Gaps
	}
	return min(max(p, window*minPatience), window*maxPatience)
}

func (d doubt) at(t, window float64) float64 {
	return d.Share * max(0, 1-math.Abs(t-d.Since)/window)
}

type stored struct {
	History history `json:"history,omitzero"`
	Doubt   doubt   `json:"doubt,omitzero"`
}

// MarshalJSON implements [json.Marshaler].
func (d Demand) MarshalJSON() ([]byte, error) { return json.Marshal(stored{d.history, d.doubt}) }

// UnmarshalJSON implements [json.Unmarshaler].
func (d *Demand) UnmarshalJSON(data []byte) error {
	var s stored
	if err := json.Unmarshal(data, &s); err != nil {
		return err
	}
	*d = Demand{s.History, s.Doubt}
	return nil
}

func unix(t time.Time) float64 { return float64(t.Unix()) + float64(t.Nanosecond())*1e-9 }

func seconds(window time.Duration) float64 { return float64(max(window, time.Millisecond)) * 1e-9 }
