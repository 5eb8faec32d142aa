package report

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// call writes a model call of 100 tokens in, 900 from the cache and 10 out, with a record for a second pool.
func (b *book) call(seconds float64, agent string, call event.ModelCall, price event.Price) *event.Intent {
	in := b.intent(seconds, agent)
	in.Resource, in.Model = call.Name+"/requests", &call
	b.decide(seconds, in, event.Verdict{Decision: event.Approve})
	part := *in
	part.Resource, part.Extra = call.Name+"/output_tokens", true
	b.use(seconds, &part, event.Usage{Status: 200, Cost: 10})
	use := &event.ModelUse{Tokens: event.Tokens{Input: 100, CacheRead: 900, Output: 10}}
	b.use(seconds, in, event.Usage{Status: 200, Cost: 1, Model: use, Price: price})
	return in
}

func (b *book) bill(q string) *Bill {
	b.t.Helper()
	bill, err := Billing(b.Ledger, query("since=2d&"+q), at(3600))
	must(b.t, err)
	return bill
}

func dollarsOf(bill *Bill) string {
	var rows []string
	for _, row := range bill.Rows {
		rows = append(rows, row.Key+" "+row.USD.Decimal())
	}
	return strings.Join(rows, ", ")
}

func TestABillAnswersByEveryKeyFromEventsAndSummariesAlike(t *testing.T) {
	b := newBook(t)
	tenCents := event.Price{USD: 10 * event.Cent, CacheSaved: 3 * event.Cent}
	first := b.call(0, "a", event.ModelCall{Name: "m1", Session: "s1"}, tenCents)
	b.call(1, "a", event.ModelCall{Name: "m1", Session: "s1", Subagent: "explore"}, tenCents)
	b.call(2, "=cmd()", event.ModelCall{Name: "new"}, event.Price{USD: 5 * event.Cent, Guessed: true})
	b.call(3, "a", event.ModelCall{Name: "m1", Subscription: true}, event.Price{USD: event.Dollar})
	b.request(4, b.intent(4, "gh"), 1)
	for range 3 {
		for q, want := range map[string]string{
			"unit=usd":        "a 0.2, =cmd() 0.05",
			"by=model":        "m1 0.2, new 0.05",
			"by=session":      "sentinel:none 0.05, s1 0.2",
			"by=subagent":     "sentinel:none 0.15, explore 0.1",
			"unit=usd&by=day": "2026-01-31 0.25",
			"by=run&agent=a":  "sentinel:none 0.2",
			"owner=other":     "",
		} {
			if got := dollarsOf(b.bill(q)); got != want {
				t.Errorf("%s: got %s, want %s", q, got, want)
			}
		}
		b.restart()
	}

	bill := b.bill("")
	var table, csv, why strings.Builder
	must(t, bill.WriteText(&table))
	must(t, bill.WriteCSV(&csv))
	wantText(t, table.String(), "a 3 $0.20 300 2700 0 30 $0.06 $1.00", "in all 4 ~$0.25", "no price", "model: new.")
	wantText(t, csv.String(), "a,3,0.2,0,1,0.06,300,2700,0,0,30,0,0 '=cmd(),1,0.05,0.05,")
	e, err := Explain(b.Ledger, first.ID)
	must(t, err)
	must(t, e.WriteText(&why))
	wantText(t, why.String(), "Price $0.10; the prompt cache saved $0.03")

	bill.Add(b.bill(""), nil)
	if got := dollarsOf(bill); got != "a 0.4, =cmd() 0.1" || bill.Total.Calls != 8 || len(bill.Unpriced) != 1 {
		t.Errorf("two nodes' bill is %+v", bill)
	}
	_, err = Billing(b.Ledger, query("unit=eur"), start)
	wantRefusal(t, err, 400, "usd")
}

func TestAnEarlierReleasesTokensAreBilledAsAnEstimate(t *testing.T) {
	b := newBook(t)
	b.prompt(0, 1000, 100, false)
	bill := b.bill("by=model")
	want := BillRow{"acme/m1", Costs{Calls: 1, USD: 48_000_000, Estimated: 48_000_000, Input: 1000, Output: 100}}
	if len(bill.Rows) != 1 || bill.Rows[0] != want || len(bill.Unpriced) != 1 {
		t.Errorf("got %+v, want %+v", bill, want)
	}
}

func TestAFloodOfKeysKeepsABillsTotalExact(t *testing.T) {
	const flood = 5 * maxRows
	rows := billRows{}
	rows.add("dear", Costs{USD: event.Dollar})
	for i := range flood {
		rows.add(fmt.Sprint(i), Costs{USD: 1})
	}
	var bill Bill
	bill.fill(rows, nil)
	if len(bill.Rows) > maxRows+1 || bill.Rows[0].Key != "dear" || bill.Total.USD != event.Dollar+flood {
		t.Errorf("%d rows, the first %+v, in all %v", len(bill.Rows), bill.Rows[0], bill.Total.USD.Decimal())
	}
}
