// Package twowindows is a made-up provider whose every call counts in two windows at once. It tests that a provider
// needs nothing but a package like this one, and the line that imports it.
package twowindows

import (
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// The pools. Each is shown in a header of its name, as "LIMIT REMAINING RESET".
const (
	Burst = "burst"
	Daily = "daily"
)

// Host is where the API is served.
const Host = "api.twowindows.test"

const name = "twowindows"

func init() {
	provider.Register(&provider.Service{
		Name: name, Host: Host, KeyHeaders: []string{"X-Key"},
		New: func(string) provider.Provider { return api{} },
		Pools: &pools.Table{Specs: map[string]pools.Spec{
			Burst: {Unit: pools.Requests, Period: 3 * time.Second},
			Daily: {Unit: pools.Requests, Period: 24 * time.Hour},
		}},
	})
}

type api struct{}

func (api) Name() string { return name }

func (api) Credential(h http.Header) provider.Credential {
	return provider.Credential{Kind: "key", Secret: h.Get("X-Key")}
}

func (api) ReadsBody(string, *url.URL) bool { return false }

func (api) Describe(provider.Request) (provider.Call, error) {
	draws := []event.Draw{{Pool: Burst, Units: 1}, {Pool: Daily, Units: 1}}
	return provider.Call{Draws: draws, Route: "/{path}", Family: name}, nil
}

func (api) Patience(http.Header, *provider.Call) provider.Patience {
	return provider.Patience{Wait: time.Minute}
}

func (api) Refuse(_ *event.Intent, v *event.Verdict, _ http.Header, _ time.Time) (int, http.Header, []byte) {
	return http.StatusTooManyRequests, http.Header{}, []byte(v.Pools[0].Resource + " is used up")
}

func (api) PeekSize(*provider.Call, int) int { return 0 }

func (api) Read(_ *provider.Call, a provider.Answer) provider.Reading {
	r := provider.Reading{Usage: event.Usage{Status: a.Status, Cost: 1, Elapsed: a.Elapsed}}
	for _, pool := range []string{Burst, Daily} {
		limits := event.Limits{Resource: pool}
		var reset int64
		if _, err := fmt.Sscan(a.Header.Get(pool), &limits.Limit, &limits.Remaining, &reset); err != nil {
			continue
		}
		limits.Reset = time.Unix(reset, 0)
		r.Limits = append(r.Limits, limits)
		if a.Status == http.StatusTooManyRequests && limits.Remaining == 0 {
			r.Usage.Cost = 0
			r.Usage.Refusal = event.RefusedQuota
			r.Usage.Covers, r.Usage.CoveredPool = event.CoversPool, pool
		}
	}
	return r
}

func (api) Learn(*provider.Call, *provider.Reading, float64, bool) {}
