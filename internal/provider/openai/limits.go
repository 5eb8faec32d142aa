package openai

import (
	"cmp"
	"math"
	"net/http"
	"time"

	"github.com/ratelord/ratelord/internal/provider/llm"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const day = 24 * time.Hour

func buckets(h http.Header, date time.Time) (found []llm.Bucket) {
	read := func(name string, pool llm.Pool) {
		limit, _ := llm.Number(h, "X-Ratelimit-Limit-"+name)
		remaining, ok := llm.Number(h, "X-Ratelimit-Remaining-"+name)
		if !ok || limit == 0 {
			return
		}
		l := event.Limits{Limit: limit, Remaining: min(remaining, limit), Period: time.Minute}
		// Azure states the period, and gives the reset as a bare number of no fixed unit.
		if seconds, _ := llm.Number(h, "X-Ratelimit-Renewalperiod-"+name); seconds >= 1 && seconds <= day.Seconds() {
			l.Period = time.Duration(seconds) * time.Second
		} else if reset, err := time.ParseDuration(h.Get("X-Ratelimit-Reset-" + name)); err == nil {
			l.Period = period(limit, l.Remaining, reset)
		}
		l.Reset = date.Add(time.Duration((1 - l.Remaining/limit) * float64(l.Period)))
		found = append(found, llm.Bucket{Pool: pool, Limits: l})
	}
	read("Requests", llm.Pool{Unit: pools.Requests})
	read("Tokens", llm.Pool{Unit: pools.Tokens})
	read("Project-Tokens", llm.Pool{Unit: pools.Tokens, Scope: cmp.Or(h.Get("Openai-Project"), "project")})
	return found
}

// period infers how long an empty bucket takes to fill, from reset = (limit − remaining) ÷ limit × period.
// Both headers are rounded, so they give only a range. A usual period in that range is taken to be the one.
func period(limit, remaining float64, reset time.Duration) time.Duration {
	used := limit - remaining
	if used < 1 || reset < time.Millisecond {
		return time.Minute
	}
	step := time.Millisecond
	if reset%time.Second == 0 {
		step = time.Second
	}
	least, most := (reset-step).Seconds()*limit/used, math.Inf(1)
	if used > 1 {
		most = (reset + step).Seconds() * limit / (used - 1)
	}
	if remaining == 0 { // it may be overdrawn
		least /= 4
	}
	const tolerance = 1.1
	for _, usual := range [...]time.Duration{time.Minute, day, time.Hour} {
		if usual.Seconds()*tolerance >= least && usual.Seconds() <= most*tolerance {
			return usual
		}
	}
	return time.Duration(min(max(1, math.Round(reset.Seconds()*limit/used)), 31*day.Seconds())) * time.Second
}
