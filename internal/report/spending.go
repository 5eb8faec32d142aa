package report

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/ledger"
)

// A Report is the body of GET /report.
type Report struct {
	By    string    `json:"by"`
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	// Rows has the biggest spenders first. Past 5,000 rows the smallest are summed as sentinel:other.
	Rows []Row `json:"rows"`
	// Loops has the 20 most repeated requests.
	Loops     []Loop    `json:"loops"`
	Forecasts Forecasts `json:"forecasts"`
}

// Spending reports on a period. Its parameters are by (agent unless given), since (an hour before until) and until.
// It allows fleet, which is its caller's business.
func Spending(l *ledger.Ledger, q url.Values, now time.Time) (*Report, error) {
	p := newParams(q, "by", "since", "until", "fleet")
	p.flag("fleet")
	by := strings.ToLower(cmp.Or(q.Get("by"), "agent"))
	grouping := slices.Index(groupings[:], by)
	if grouping < 0 {
		p.refuseChoice("by", by, groupings[:])
	}
	// Without until there is no upper bound, so that a clock that has stepped back hides nothing.
	since, until := p.period(now)
	end := cmp.Or(until, now)
	if q.Get("since") == "" {
		since = end.Add(-time.Hour)
	} else if since.After(end) {
		p.refuse("since (%s) is in the future", since.Format(time.RFC3339))
	}
	if p.err != nil {
		return nil, p.err
	}

	rows, loops, forecasts := rowSet{}, loopSet{}, newForecastSet()
	for _, segment := range l.Segments() {
		if !segment.To.After(since) || !until.IsZero() && !segment.From.Before(until) {
			continue
		}
		s, err := summaryOf(l, segment, since, until)
		if err != nil {
			return nil, err
		}
		rows.merge(s.Rows[grouping])
		loops.merge(s.Loops)
		forecasts.merge(s.Forecasts, s.Empties)
	}
	if end.After(now) {
		end = now
	}
	return &Report{By: by, Since: printable(since), Until: printable(cmp.Or(until, now)), Rows: rows.list(), Loops: loops.named(), Forecasts: forecasts.score(end)}, nil
}

// Merge sums the reports of a fleet's nodes on one question. Every node sees the same outside spending, so for
// each resource it takes the largest sentinel:external row.
func Merge(reports ...*Report) *Report {
	merged := new(Report)
	rows, loops, outside := rowSet{}, loopSet{}, map[string]Row{}
	for _, r := range reports {
		if r == nil {
			continue
		}
		if merged.By == "" {
			merged.By, merged.Since, merged.Until = r.By, r.Since, r.Until
		}
		for _, row := range r.Rows {
			if row.Key != externalKey {
				rows.add(row.Key, row.Resource, row.Totals)
			} else if row.Cost >= outside[row.Resource].Cost {
				outside[row.Resource] = row
			}
		}
		for _, loop := range r.Loops {
			loop.Key = 0 // each node may key requests in its own way, and the path tells them apart well enough
			loops.mergeOne(loop)
		}
		merged.Forecasts.add(r.Forecasts)
	}
	for _, row := range outside {
		rows.add(row.Key, row.Resource, row.Totals)
	}
	merged.Rows, merged.Loops = rows.list(), loops.named()
	return merged
}
