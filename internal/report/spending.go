package report

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
	"github.com/ratelord/ratelord/ledger"
)

// A Report is the body of GET /report.
type Report struct {
	By    string    `json:"by"`
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	// Agent is set if the report covers that agent alone.
	Agent string `json:"agent_id,omitempty"`
	// Owner is set if it covers only the owners that match this glob.
	Owner string `json:"owner,omitempty"`
	// Rows has the biggest spenders first. Past 5,000 rows the smallest are summed as sentinel:other.
	Rows []Row `json:"rows"`
	// Loops has the 20 most repeated requests.
	Loops []Loop `json:"loops"`
	// Advice has the 10 cures that would have saved most.
	Advice    []Advice  `json:"advice"`
	Forecasts Forecasts `json:"forecasts"`
}

// Query asks another node the question that this report answers.
func (r *Report) Query() url.Values {
	q := url.Values{"by": {r.By}, "since": {r.Since.Format(time.RFC3339Nano)},
		"until": {r.Until.Format(time.RFC3339Nano)}}
	if r.Agent != "" {
		q.Set("agent", r.Agent)
	}
	if r.Owner != "" {
		q.Set("owner", r.Owner)
	}
	return q
}

// A question chooses and groups records. The zero value chooses all.
type question struct {
	by grouping
	// Without until there is no upper bound, so that a clock that has stepped back hides nothing.
	since, until time.Time
	agent        string
	owner        text.Glob
	// bill says that it asks for dollars.
	bill bool
}

// narrow reports whether it leaves out some records of its period, so that no stored summary answers it.
func (q question) narrow() bool { return q.agent != "" || q.owner != "" }

func (q question) covers(in *event.Intent) bool {
	return (q.agent == "" || cmp.Or(in.Agent, noAgent) == q.agent) && (q.owner == "" || q.owner.Matches(in.Owner))
}

func readQuestion(values url.Values, now time.Time) (question, error) {
	p := newParams(values, "by", "since", "until", "agent", "owner", "fleet", "unit")
	p.flag("fleet")
	by := strings.ToLower(cmp.Or(values.Get("by"), "agent"))
	q := question{by: grouping(slices.Index(billGroupings, by)), agent: values.Get("agent"), bill: WantsBill(values)}
	q.owner = text.Glob(values.Get("owner"))
	if q.by < 0 {
		p.refuseChoice("by", by, billGroupings)
	}
	if unit := strings.ToLower(values.Get("unit")); unit != "" && unit != api.USD {
		p.refuseChoice("unit", unit, []string{api.USD})
	}
	q.since, q.until = p.period(now)
	switch end := cmp.Or(q.until, now); {
	case values.Get("since") != "":
		if q.since.After(end) {
			p.refuse("since (%s) is in the future", q.since.Format(time.RFC3339))
		}
	case q.by == byDay:
		year, month, day := end.Add(-1).In(now.Location()).Date()
		q.since = time.Date(year, month, day-6, 0, 0, 0, 0, now.Location())
	default:
		q.since = end.Add(-time.Hour)
	}
	return q, p.err
}

// Spending reports on a period. Its parameters are by (agent unless given), agent, owner (a glob), until, and since
// (an hour before until, or seven dates by day). Days are those of now's zone. It allows fleet, which is its caller's
// business.
func Spending(l *ledger.Ledger, values url.Values, now time.Time) (*Report, error) {
	q, err := readQuestion(values, now)
	if err != nil {
		return nil, err
	}
	if q.bill {
		return nil, api.Errorf(http.StatusBadRequest, "only a report in dollars answers that")
	}
	rows, loops, listings, forecasts := rowSet{}, loopSet{}, listingSet{}, newForecastSet()
	for _, segment := range l.Segments() {
		s, err := summaryOf(l, segment, q)
		if err != nil {
			return nil, err
		} else if s == nil {
			continue
		}
		for _, row := range s.rows(q.by) {
			if q.by == byDay {
				row.Key = dayOf(row.Key, now.Location())
			}
			rows.add(row)
		}
		loops.merge(s.Loops)
		for _, l := range s.Listings {
			listings.add(l)
		}
		forecasts.merge(s.Forecasts, s.Empties)
	}
	end := cmp.Or(q.until, now)
	r := &Report{By: groupings[q.by], Since: printable(q.since), Until: printable(end), Agent: q.agent,
		Owner: string(q.owner),
		Rows:  rows.list(q.by), Loops: loops.named(), Advice: advise(loops, listings)}
	if end.After(now) {
		end = now
	}
	r.Forecasts = forecasts.score(end)
	return r, nil
}

// Merge sums the reports of a fleet's nodes on one question. Every node sees the same outside spending, so of that
// it takes the largest figure for each row.
func Merge(reports ...*Report) *Report {
	merged := new(Report)
	rows, loops, outside := rowSet{}, loopSet{}, map[rowID]Totals{}
	var advice []Advice
	for _, r := range reports {
		if r == nil {
			continue
		}
		if merged.By == "" {
			merged.By = r.By
			merged.Since = r.Since
			merged.Until = r.Until
			merged.Agent = r.Agent
			merged.Owner = r.Owner
		}
		for _, row := range r.Rows {
			bypassed := Totals{Cost: row.Outside, Outside: row.Outside}
			if row.Key == externalKey {
				bypassed = row.Totals
			}
			if id := (rowID{row.Key, row.Resource}); bypassed.Cost > outside[id].Cost {
				outside[id] = bypassed
			}
			row.Cost, row.Outside = row.Cost-bypassed.Cost, 0
			rows.add(row)
		}
		for _, loop := range r.Loops {
			loop.Key = 0 // each node may key requests in its own way, and the path tells them apart well enough
			loops.mergeOne(loop)
		}
		advice = append(advice, r.Advice...)
		merged.Forecasts.add(r.Forecasts)
	}
	for id, bypassed := range outside {
		rows.add(Row{id.key, id.resource, bypassed})
	}
	merged.Rows = rows.list(grouping(slices.Index(groupings[:], merged.By)))
	merged.Loops = loops.named()
	merged.Advice = bestAdvice(advice)
	return merged
}
