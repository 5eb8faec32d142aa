package github

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestCorrectionsCorrectOneRoute(t *testing.T) {
	l := newCorrections()
	resource := func(request string) string {
		c := classify(t, request)
		l.Correct(&c)
		return c.Resource
	}
	l.Learn(new(classify(t, "GET /repos/a/b/novel/1")), "novel", 0, false)
	l.Learn(new(classify(t, "GET /app")), core, 0, false)
	for _, c := range [][2]string{
		{"GET /repos/c/d/novel/2", "novel"},
		{"POST /repos/c/d/novel/2", core},
		{"GET /repos/c/d/other/2", core},
		{"GET /repos/c/d/novel/2?page=2", "novel"},
		{"GET /repos/c/d/novel/2?deep=1", core},
		{"GET /app", app},
	} {
		if got := resource(c[0]); got != c[1] {
			t.Errorf("%s: got %s, want %s", c[0], got, c[1])
		}
	}

	c := classify(t, "GET /repos/a/b/novel/1")
	l.Correct(&c)
	l.Learn(&c, core, 0, false)
	if got := resource("GET /repos/a/b/novel/1"); got != core {
		t.Errorf("the header changed back to core, but the route stays on %s", got)
	}
}

func TestLaterPagesKeepTheirScope(t *testing.T) {
	l := newCorrections()
	l.LearnScope(new(classify(t, "GET /repos/Acme/Site/issues")), headerOf(`Link: <https://api.github.com/repositories/42/issues?page=2>; rel="next"`))
	l.LearnScope(new(classify(t, "GET /orgs/acme/repos")), headerOf(`Link: <https://api.github.com/organizations/42/repos?page=2>; rel="next"`))
	l.LearnScope(new(classify(t, "GET /repos/acme/former")), headerOf("Location: https://api.github.com/repositories/42"))
	l.LearnScope(new(classify(t, "GET /repos/acme/moved/tags")), headerOf("Location: https://api.github.com/repositories/44/tags"))
	l.LearnScope(new(classify(t, "GET /repos/acme/site/issues/1")), headerOf("Location: https://api.github.com/repositories/43/issues/9"))
	l.LearnScope(new(classify(t, "GET /repositories/42/issues")), headerOf(`Link: <https://api.github.com/repositories/42/issues?page=2>; rel="next"`))
	for request, want := range map[string]string{
		"GET /repositories/44/tags":  "repo:acme/moved",
		"GET /repositories/42/pulls": "repo:acme/site", "GET /organizations/42/teams": "org:acme", "GET /repositories/43": "",
	} {
		c := classify(t, request)
		if l.Correct(&c); c.Scope != want {
			t.Errorf("%s: got %q, want %q", request, c.Scope, want)
		}
	}
}

// priceAfter teaches a shape estimated at 1 each sample in turn.
func priceAfter(l *corrections, exact bool, samples ...float64) (price, ceiling float64) {
	for _, sample := range samples {
		c := Call{Resource: graphQL, Cost: 1, Shape: 7}
		l.Correct(&c)
		l.Learn(&c, graphQL, sample, exact)
	}
	c := Call{Resource: graphQL, Cost: 1, Shape: 7}
	ceiling = l.Correct(&c)
	return c.Cost, ceiling
}

func TestCorrectionsLearnPrices(t *testing.T) {
	for name, c := range map[string]struct {
		exact     bool
		samples   []float64
		price     float64
		confirmed bool
	}{
		"nothing measured":                  {true, []float64{0}, 1, false},
		"the formula was right":             {false, []float64{1}, 1, true},
		"one exact sample":                  {true, []float64{104}, 104, false},
		"two that agree":                    {true, []float64{104, 104}, 104, true},
		"one inexact sample":                {false, []float64{104}, 1, false},
		"inexact ones that agree":           {false, []float64{104, 208, 104}, 104, true},
		"outside spending at first":         {true, []float64{60, 1, 1}, 1, true},
		"a flood of outside spending":       {true, []float64{4000}, 152, false},
		"outside spending later":            {true, []float64{1, 40, 7, 90, 25, 12}, 1, true},
		"a brief, steady outside spender":   {true, []float64{1, 5, 5, 5}, 1, true},
		"the price rises":                   {true, []float64{1, 1, 30, 30, 31, 30}, 30, true},
		"the price falls":                   {true, []float64{104, 104, 2}, 2, false},
		"a price beyond the first ceilings": {true, []float64{900, 900, 900, 900, 900, 900, 900, 900, 900, 900}, 900, true},
	} {
		price, ceiling := priceAfter(newCorrections(), c.exact, c.samples...)
		if price != c.price || c.confirmed && ceiling != price || !c.confirmed && ceiling < price+104 {
			t.Errorf("%s: price %v with ceiling %v, want %v, confirmed %v", name, price, ceiling, c.price, c.confirmed)
		}
	}
}

func TestCorrectionsForgetAPriceThatIsNoLongerMeasured(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newCorrections()
		priceAfter(l, true, 140)
		time.Sleep(priceLifetime + time.Second)
		if price, _ := priceAfter(l, true); price != 1 {
			t.Errorf("price %v, want the estimate", price)
		}
	})
}

func TestCorrectionsLeaveAKnownCostAlone(t *testing.T) {
	l, c := newCorrections(), classify(t, "GET /user")
	l.Learn(&c, core, 40, true)
	if ceiling := l.Correct(&c); c.Cost != 1 || ceiling != 0 {
		t.Errorf("cost %v, ceiling %v", c.Cost, ceiling)
	}
}
