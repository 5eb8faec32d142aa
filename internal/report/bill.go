package report

import (
	"cmp"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/price"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

// A bill can be grouped in every way that a report can, and in these after them.
const (
	byModel = grouping(len(groupings)) + iota
	bySession
	bySubagent
)

var billGroupings = append(groupings[:], "model", "session", "subagent")

// maxUnpriced bounds the models that a bill names as having no price.
const maxUnpriced = 20

// A Bill is the body of GET /report?unit=usd.
type Bill struct {
	By    string    `json:"by"`
	Unit  string    `json:"unit"`
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	Agent string    `json:"agent_id,omitempty"`
	Owner string    `json:"owner,omitempty"`
	// Rows has the dearest first, but days in their order. Past 5,000 rows the cheapest are summed as sentinel:other.
	Rows  []BillRow `json:"rows"`
	Total Costs     `json:"total"`
	// Unpriced lists the models that had no price.
	Unpriced []string `json:"no_price,omitempty"`
}

// A BillRow is what one key's model calls used and cost.
type BillRow struct {
	Key string `json:"key"`
	Costs
}

// Costs are the figures of a BillRow. The kinds of token do not overlap, but for Reasoning, which is part of Output.
type Costs struct {
	Calls int64 `json:"calls"`
	// USD is what money paid for, and Estimated the part of it whose price or usage had to be guessed.
	USD       event.USD `json:"usd"`
	Estimated event.USD `json:"estimated_usd"`
	// Subscription is the list price of what a plan paid for. It is no part of USD.
	Subscription event.USD `json:"subscription_usd"`
	// CacheSaved is what USD would have been without the prompt cache, less USD.
	CacheSaved event.USD `json:"cache_saved_usd"`

	Input        int64 `json:"input_tokens"`
	CacheRead    int64 `json:"cache_read_tokens"`
	CacheWrite   int64 `json:"cache_write_tokens"`
	CacheWrite1h int64 `json:"cache_write_1h_tokens"`
	Output       int64 `json:"output_tokens"`
	Reasoning    int64 `json:"reasoning_tokens"`
	WebSearches  int64 `json:"web_searches"`
}

// Add sums them.
func (c *Costs) Add(more Costs) {
	c.Calls += more.Calls
	c.USD += more.USD
	c.Estimated += more.Estimated
	c.Subscription += more.Subscription
	c.CacheSaved += more.CacheSaved
	c.Input += more.Input
	c.CacheRead += more.CacheRead
	c.CacheWrite += more.CacheWrite
	c.CacheWrite1h += more.CacheWrite1h
	c.Output += more.Output
	c.Reasoning += more.Reasoning
	c.WebSearches += more.WebSearches
}

// costsOf gives the figures of one call.
func costsOf(call *event.ModelCall, u *event.Usage) Costs {
	use := u.Model
	c := Costs{
		Calls: 1, Input: use.Input, CacheRead: use.CacheRead, CacheWrite: use.CacheWrite,
		CacheWrite1h: use.CacheWrite1h,
		Output:       use.Output, Reasoning: use.Reasoning, WebSearches: use.WebSearches,
	}
	if event.PlanPays(call, use) {
		c.Subscription = u.Price.USD
		return c
	}
	c.USD = u.Price.USD
	c.CacheSaved = u.Price.CacheSaved
	if u.Estimated || u.Price.Guessed {
		c.Estimated = c.USD
	}
	return c
}

// WantsBill reports whether a question to GET /report is one for Billing.
func WantsBill(values url.Values) bool {
	by := strings.ToLower(values.Get("by"))
	return values.Get("unit") != "" || slices.Contains(billGroupings[byModel:], by)
}

// Billing says what model calls cost in a period. It takes the parameters of Spending, and unit=usd.
func Billing(l *ledger.Ledger, values url.Values, now time.Time) (*Bill, error) {
	q, err := readQuestion(values, now)
	if err != nil {
		return nil, err
	}
	q.bill = true
	rows, unpriced := billRows{}, []string(nil)
	for _, segment := range l.Segments() {
		s, err := summaryOf(l, segment, q)
		if err != nil {
			return nil, err
		} else if s == nil {
			continue
		}
		for _, row := range s.Bill.Rows[q.by] {
			if q.by == byDay {
				row.Key = dayOf(row.Key, now.Location())
			}
			rows.add(row.Key, row.Costs)
		}
		unpriced = append(unpriced, s.Bill.Unpriced...)
	}
	b := &Bill{
		By: billGroupings[q.by], Unit: api.USD, Since: printable(q.since), Until: printable(cmp.Or(q.until, now)),
		Agent: q.agent, Owner: string(q.owner),
	}
	b.fill(rows, unpriced)
	return b, nil
}

func (b *Bill) fill(rows billRows, unpriced []string) {
	b.Rows = rows.list()
	if b.By == groupings[byDay] {
		slices.SortFunc(b.Rows, func(x, y BillRow) int { return cmp.Compare(x.Key, y.Key) })
	}
	b.Total = Costs{}
	for _, row := range b.Rows {
		b.Total.Add(row.Costs)
	}
	slices.Sort(unpriced)
	unpriced = slices.Compact(unpriced)
	b.Unpriced = unpriced[:min(len(unpriced), maxUnpriced)]
}

// Query asks another node the question that this bill answers.
func (b *Bill) Query() url.Values {
	q := (&Report{By: b.By, Since: b.Since, Until: b.Until, Agent: b.Agent, Owner: b.Owner}).Query()
	q.Set("unit", b.Unit)
	return q
}

// Add takes in other nodes' answers to Query.
func (b *Bill) Add(others ...*Bill) {
	rows, unpriced := billRows{}, []string(nil)
	for _, bill := range append(others, b) {
		if bill == nil {
			continue
		}
		for _, row := range bill.Rows {
			rows.add(row.Key, row.Costs)
		}
		unpriced = append(unpriced, bill.Unpriced...)
	}
	b.fill(rows, unpriced)
}

// billRows hold up to twice maxRows, by key. Their total stays exact.
type billRows map[string]Costs

func (rows billRows) add(key string, more Costs) {
	if len(rows) >= 2*maxRows {
		rows.list()
	}
	sum := rows[key]
	sum.Add(more)
	rows[key] = sum
}

// list first folds all but the dearest maxRows into one.
func (rows billRows) list() []BillRow {
	list := make([]BillRow, 0, len(rows))
	for key, costs := range rows {
		list = append(list, BillRow{key, costs})
	}
	slices.SortFunc(list, func(x, y BillRow) int {
		return cmp.Or(cmp.Compare(y.USD+y.Subscription, x.USD+x.Subscription), cmp.Compare(x.Key, y.Key))
	})
	if len(list) <= maxRows+1 {
		return list
	}
	var rest Costs
	for _, row := range list[maxRows:] {
		rest.Add(row.Costs)
		delete(rows, row.Key)
	}
	rows.add(otherKey, rest)
	return rows.list()
}

// A billSummary is one segment's part of a bill, under every grouping.
type billSummary struct {
	Rows     [][]BillRow
	Unpriced []string
}

// A billSet adds up records.
type billSet struct {
	rows     []billRows
	unpriced map[string]bool
}

func newBillSet() *billSet {
	s := &billSet{unpriced: map[string]bool{}}
	for range billGroupings {
		s.rows = append(s.rows, billRows{})
	}
	return s
}

func (s *billSet) observe(r *event.Record) {
	if !r.Types.Has(event.UsageObserved) || r.Usage == nil {
		return
	}
	call, u := r.Intent.Model, r.Usage
	if call == nil {
		call, u = pricedAfterwards(r)
	}
	if call == nil || u.Model == nil {
		return
	}
	costs := costsOf(call, u)
	if r.Intent.Extra {
		costs.Calls = 0
	}
	if u.Price.Guessed && len(s.unpriced) < maxUnpriced {
		s.unpriced[call.Name] = true
	}
	l := labelsOf(r)
	keys := append(l.keys[:], strconv.FormatInt(l.quarter, 10), call.Name, call.Session, call.Subagent)
	for by, key := range keys {
		s.rows[by].add(cmp.Or(key, noKey), costs)
	}
}

// pricedAfterwards reads a record of a release that counted tokens in and out, each under its pool, and no price.
// It returns nil for any other record.
func pricedAfterwards(r *event.Record) (*event.ModelCall, *event.Usage) {
	in, tokens := r.Intent, int64(finite(r.Usage.Cost))
	if in.Method == "" || tokens <= 0 || !in.Extra && len(in.Draws) == 0 {
		return nil, nil
	}
	spec, use := pools.Describe(in.Resource), new(event.ModelUse)
	switch {
	case spec.Model == "":
		return nil, nil
	case spec.Unit == pools.InputTokens:
		use.Input = tokens
	case spec.Unit == pools.OutputTokens:
		use.Output = tokens
	case in.Extra: // any other pool counts the same use again
		return nil, nil
	}
	provider, _, _ := strings.Cut(in.Owner, ":")
	call := &event.ModelCall{Provider: provider, Name: spec.Model}
	return call, &event.Usage{Model: use, Estimated: true, Price: price.List(nil).Of(r.Time, call, use)}
}

func (s *billSet) summary() billSummary {
	summary := billSummary{Unpriced: slices.Sorted(maps.Keys(s.unpriced))}
	for _, rows := range s.rows {
		summary.Rows = append(summary.Rows, rows.list())
	}
	return summary
}
