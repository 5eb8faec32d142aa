package policy

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
)

func TestCalendarPeriodsEndAtMidnightInTheFilesZone(t *testing.T) {
	for _, c := range []struct{ file, per, now, ends string }{
		{"", "day", "2026-12-25T23:59:59Z", "2026-12-26T00:00:00Z"},
		{"", "Day", "2026-12-26T00:00:00Z", "2026-12-27T00:00:00Z"},
		{"", "24h", "2026-12-25T15:43:00Z", "2026-12-26T15:43:00Z"},
		{"", "week", "2026-12-27T12:00:00Z", "2026-12-28T00:00:00Z"},
		{"", "week", "2026-12-28T00:00:00Z", "2027-01-04T00:00:00Z"},
		{"", "month", "2027-01-31T12:00:00Z", "2027-02-01T00:00:00Z"},
		{"zone: Asia/Tokyo", "month", "2026-12-31T15:00:00Z", "2027-01-31T15:00:00Z"},
		{"business_hours: {zone: Asia/Tokyo}", "day", "2026-12-25T16:00:00Z", "2026-12-26T15:00:00Z"},
		{"business_hours: {zone: Asia/Tokyo}\nzone: utc", "day", "2026-12-25T16:00:00Z", "2026-12-26T00:00:00Z"},
		{"zone: Europe/Berlin", "day", "2026-10-24T22:00:00Z", "2026-10-25T23:00:00Z"},
		// In these the clocks skip midnight.
		{"zone: America/Havana", "day", "2026-03-08T04:30:00Z", "2026-03-08T05:00:00Z"},
		{"zone: Asia/Beirut", "day", "2026-03-28T21:30:00Z", "2026-03-28T22:00:00Z"},
	} {
		now, _ := time.Parse(time.RFC3339, c.now)
		b := parse(t, "budgets: [{usd: 1, per: "+c.per+"}]\n"+c.file).Budgets[0]
		if got := b.PeriodEnd(now, 0).Format(time.RFC3339); got != c.ends {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestDollarsAndPricesMeanTheSameAsJSON(t *testing.T) {
	s := parse(t, `zone: Asia/Tokyo
prices: [{model: M1, input: $20, output: 80.50, cache_read: 0}, {model: m1, tier: flex, input: 1, output: 2}]
budgets:
  - {agent: "dev-*", each: yes, usd: 0.5, per: week, model: "*Opus*", owner: "anthropic:*", type: soft, shadow: true}
  - {owner: "user:ada", cap: 5}
policies: []`)
	const name = "budget/agent:dev-*,usd,model:*opus*,owner:anthropic:*,per:week,each,soft,shadow"
	if s.Budgets[0].Name != name || s.Budgets[1].Name != "budget/agent:*,owner:user:ada" {
		t.Errorf("the names: %+v", s.Budgets)
	}
	meaning, err := json.Marshal(s)
	if err != nil || parse(t, string(meaning)).Hash != s.Hash || !strings.Contains(string(meaning), `"cache_read":0`) {
		t.Errorf("its JSON means something else: %s, %v", meaning, err)
	}
}

func TestMistakesInDollarsNameTheirFix(t *testing.T) {
	for file, fix := range map[string]string{
		"budgets: [{agent: a, usd: 5}]":                                              "add per",
		"budgets: [{agent: a, usd: 5, cap: 5, per: day}]":                            "a budget of their own",
		`budgets: [{agent: a, usd: "1,50", per: day}]`:                               "such as 5 or 0.50",
		"budgets: [{agent: a, usd: -1, per: day}]":                                   "such as 5 or 0.50",
		"budgets: [{agent: a, usd: 5, per: daily}]":                                  "day, week or month",
		"budgets: [{agent: a, cap: 5, model: m1}]":                                   "write a pool",
		"budgets: [{agent: a, reserve: 5, each: true}]":                              "write the reserve apart",
		"budgets: [{usd: 5, per: day}, {usd: 6, per: day}]":                          "keep one",
		"prices: [{model: m1, input: 5}]":                                            "no output",
		"prices: [{model: m1, input: 5, output: 1, cache_reed: 1}]":                  `did you mean "cache_read"`,
		"prices: [{model: m, input: 1, output: 1}, {model: M, input: 2, output: 2}]": "already has a price",
		"zone: Tokyo": "IANA",
	} {
		if _, err := Parse("p.yaml", []byte(file)); err == nil || !strings.Contains(err.Error(), fix) {
			t.Errorf("%s: got %v, want %q in it", file, err, fix)
		}
	}
	s := parse(t, "prices: [{model: m1, input: 0.000003, output: 0.000015}]\npolicies: []")
	if len(s.Warnings) != 1 || !strings.Contains(s.Warnings[0], "a million tokens") {
		t.Errorf("a price for one token: %v", s.Warnings)
	}
}
