package report

import (
	"bytes"
	"encoding/gob"
	"slices"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

// summaryVersion changes with the meaning of any figure, so that summaries on disk are made again. Version 1 lacks
// only LaterRows and what advice needs, so it still answers for the groupings that it has.
const summaryVersion = 2

// A summary is all that a report needs of one segment, under every grouping.
type summary struct {
	Version int
	// The length of Rows is part of the stored format. LaterRows has the groupings from byOwner on.
	Rows      [byOwner][]Row
	LaterRows [][]Row
	Loops     []Loop
	Listings  []listing
	Forecasts []forecast
	Empties   []emptyWindow
	// Bill has no rows in a summary of an earlier release.
	Bill billSummary
}

func (s *summary) rows(by grouping) []Row {
	if by < byOwner {
		return s.Rows[by]
	}
	return s.LaterRows[by-byOwner]
}

func (s *summary) has(by grouping) bool {
	return s.Version >= 1 && s.Version <= summaryVersion && int(by) < len(s.Rows)+len(s.LaterRows)
}

func (s *summary) answers(q question) bool {
	if q.bill {
		return s.has(byAgent) && int(q.by) < len(s.Bill.Rows)
	}
	return s.has(q.by)
}

// mayHold reports whether the segment may have records of a question's agent and owner.
func (s *summary) mayHold(q question) bool {
	agent := func(row Row) bool { return row.Key == q.agent || row.Key == otherKey }
	owner := func(row Row) bool { return q.owner.Matches(row.Key) || row.Key == otherKey }
	return (q.agent == "" || slices.ContainsFunc(s.rows(byAgent), agent)) &&
		(q.owner == "" || !s.has(byOwner) || slices.ContainsFunc(s.rows(byOwner), owner))
}

// Summarize stores a sealed segment's summary, so that no report has to read its events. It is the daemon's
// ledger.Options.OnSeal; without that, the first report over a segment does the work.
func Summarize(l *ledger.Ledger, segment ledger.Segment) error {
	s, err := summarize(l, segment, question{})
	if err != nil {
		return err
	}
	return s.save(l, segment)
}

// summaryOf covers the part of a segment that a question is about. It is nil if there is none.
func summaryOf(l *ledger.Ledger, segment ledger.Segment, q question) (*summary, error) {
	if !segment.To.After(q.since) || !q.until.IsZero() && !segment.From.Before(q.until) {
		return nil, nil
	}
	if !segment.Sealed || segment.From.Before(q.since) || !q.until.IsZero() && segment.To.After(q.until) {
		return summarize(l, segment, q)
	}
	s := new(summary)
	stored := gob.NewDecoder(bytes.NewReader(l.Summary(segment))).Decode(s) == nil && s.answers(q)
	switch {
	case stored && !q.narrow():
		return s, nil
	case stored && !s.mayHold(q):
		return nil, nil
	}
	s, err := summarize(l, segment, q)
	if err == nil && !q.narrow() {
		_ = s.save(l, segment) // the report is right without it; the next one is only slower
	}
	return s, err
}

func (s *summary) save(l *ledger.Ledger, segment ledger.Segment) error {
	var data bytes.Buffer
	if err := gob.NewEncoder(&data).Encode(s); err != nil {
		return err
	}
	return l.SaveSummary(segment, data.Bytes())
}

func summarize(l *ledger.Ledger, segment ledger.Segment, q question) (*summary, error) {
	var rows [len(groupings)]rowSet
	for i := range rows {
		rows[i] = rowSet{}
	}
	// Adding up by all labels at once takes one look-up a record, in place of one for each grouping.
	combined := map[labels]*Totals{}
	spread := func() {
		for labels, totals := range combined {
			for by, set := range rows {
				set.add(labels.row(grouping(by), *totals))
			}
		}
		clear(combined)
	}
	loops, listings, forecasts := loopSet{}, listingSet{}, newForecastSet()
	bill := newBillSet()

	const counted = event.IntentDecided | event.UsageObserved
	query := ledger.Query{After: segment.First - 1, Through: segment.Last, From: q.since, To: q.until, Reuse: true,
		Types: counted | event.LimitsObserved | event.LimitsPolled | event.ForecastComputed}
	err := l.Scan(query, func(r *event.Record) error {
		if !q.narrow() {
			forecasts.observe(r)
		} else if !q.covers(r.Intent) {
			return nil
		}
		bill.observe(r)
		t := totalsOf(r)
		if t == (Totals{}) {
			return nil
		}
		loops.observe(r, t)
		listings.observe(r.Intent, t.Cost)
		labels := labelsOf(r)
		if sum := combined[labels]; sum != nil {
			sum.add(t)
		} else if combined[labels] = new(t); len(combined) >= maxRows {
			spread()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	spread()
	s := &summary{Version: summaryVersion, Loops: loops.top(maxKeptLoops, 0), Listings: listings.list(),
		Forecasts: forecasts.forecasts, Empties: forecasts.empties(), Bill: bill.summary()}
	var lists [len(groupings)][]Row
	for by, set := range rows {
		lists[by] = set.list(grouping(by))
	}
	s.Rows, s.LaterRows = [byOwner][]Row(lists[:]), lists[byOwner:]
	return s, nil
}
