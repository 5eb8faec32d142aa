package arbiter

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/forecast"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	agentsShown = 20
	holdsShown  = 500
	fanPoints   = 24

	// A pool in use is polled once in this part of its window, and more often when it is at risk.
	pollsPerWindow        = 30
	pollsPerWindowAtRisk  = 120
	shortestPollingPeriod = 15 * time.Second
)

// View describes the pools that are in use, with the fan of their forecasts if chart is set.
func (a *Account) View(now time.Time, chart bool) (pools []api.Pool) {
	holds := a.queue.viewHolds(now)
	for _, p := range a.state.pools(now) {
		if p.shown() || holds[p.Resource] != nil {
			pools = append(pools, a.viewPool(now, p, holds[p.Resource], chart))
		}
	}
	return pools
}

// shown leaves out the pools of made-up models, and those of a key whose owner has since been learnt.
func (p *pool) shown() bool {
	if p.windowUsed() || p.spec.Main && p.Counted() {
		return true
	}
	exists := p.spec.Model == "" && !p.spec.Learns || p.Pause.Cause != 0 && p.spec.Learns ||
		!p.Seen.IsZero() || p.Flying > 0
	return exists && !p.Asked.IsZero()
}

func (a *Account) viewPool(now time.Time, p *pool, holds []api.Hold, chart bool) api.Pool {
	p.divide(now)
	state, toReset := p.describe(now), p.ToReset(now)
	view := api.Pool{
		Owner: a.opts.Owner, Resource: p.Resource, Status: p.status(now, a.fleet.Isolated),
		Limit: p.Limit, Remaining: state.Remaining, WindowSeconds: p.Length().Seconds(),
		InFlight: p.InFlight, Reserved: p.Reserved(now, nil), Unmetered: p.Unmetered,
		Forecast: viewForecast(state.Forecast, toReset), State: api.Calm, Refills: p.Refills(),
	}
	switch {
	case len(p.Windows) > 0 && p.Limit > 0 && p.Remaining(now)-view.Reserved < 1:
		view.State = api.Empty
	case p.Division().Paced > 0:
		view.State = api.Pacing
	}
	if p.Counted() {
		view.Reset = state.Reset.Unix()
	}
	held := map[string]int{}
	for _, hold := range holds {
		held[hold.Agent] += hold.Requests
		view.Held += hold.Requests
	}
	view.Holds = holds[:min(len(holds), holdsShown)]
	view.Agents = viewAgents(now, p, held)
	if d := p.Division(); d.Loops > 0 {
		view.Polling = &api.Polling{Agents: d.Loops, Used: d.LoopsUsed}
	}
	for i := 0; chart && len(p.Windows) > 0 && i <= fanPoints; i++ {
		ahead := toReset * float64(i) / fanPoints
		left := func(q float64) float64 { return max(0, state.Remaining-p.Division().Total.Quantile(ahead, q)) }
		view.Fan = append(view.Fan, api.FanPoint{
			Time: float64(now.UnixMilli())/1e3 + ahead, P50: left(0.5), P90: left(0.9), P99: left(0.99),
		})
	}
	return view
}

// viewAgents lists agents by their names as given: those that have used most, and those who are held or were refused.
func viewAgents(now time.Time, p *pool, held map[string]int) []api.Agent {
	used := map[string]float64{}
	for spender, tally := range p.Spent {
		used[spender.Agent] += tally.Used
	}
	// An agent's forecast and pace are those of the member of its name that has used most, or is being paced.
	members := map[string]share.Claim{}
	for _, c := range p.Division().Claims {
		if _, elsewhere := p.Used(&c); elsewhere > 0 {
			used[cmp.Or(c.Agent, c.Name)] += elsewhere
		}
		other, known := members[c.Name]
		if !known || cmp.Or(cmp.Compare(c.Paced, other.Paced), cmp.Compare(c.Used, other.Used)) > 0 {
			members[c.Name] = c
		}
	}
	for _, waiting := range [...]map[string]int{held, p.refused} {
		for agent := range waiting {
			used[agent] += 0
		}
	}
	mostUsedFirst := func(x, y string) int { return cmp.Or(cmp.Compare(used[y], used[x]), cmp.Compare(x, y)) }
	agents, suffering := []api.Agent{}, 0
	for _, name := range slices.SortedFunc(maps.Keys(used), mostUsedFirst) {
		agent := api.Agent{ID: name, Used: used[name], Held: held[name], Refused: p.refused[name]}
		if agent.Held+agent.Refused > 0 && suffering < agentsShown {
			suffering++
		} else if len(agents) >= agentsShown || agent.Used <= 0 {
			continue
		}
		var f event.Forecast
		if c, known := members[share.Name(name)]; known {
			supply := p.divide(now)
			standing := p.Standing(&supply, c.Key, name, 1)
			f = p.project(now, c.Outlook, standing.Room)
			if !p.Refills() {
				agent.Class = standing.Class.String()
			}
			agent.Paced = p.Why(now, c.Key).Sentence(name)
		} else {
			f = p.project(now, forecast.Outlook{}, p.Free(now))
		}
		agent.Forecast = viewForecast(f, p.ToReset(now))
		agents = append(agents, agent)
	}
	if outside := viewOutside(now, p, used); outside.Used >= 1 {
		agents = append(agents, outside)
	}
	slices.SortStableFunc(agents, func(x, y api.Agent) int { return cmp.Compare(y.Used, x.Used) })
	return agents
}

// viewOutside is what was spent past the proxy, given what each agent used through it.
func viewOutside(now time.Time, p *pool, used map[string]float64) api.Agent {
	w := p.Tightest()
	if w == nil {
		return api.Agent{}
	}
	// What was gone at the first look may have been spent through other nodes.
	unexplained := w.Used - w.Outside()
	for _, units := range used {
		unexplained -= units
	}
	before := max(0, min(w.Base, unexplained))
	return api.Agent{
		ID: event.ExternalAgent, Used: w.Outside() + before, Before: before,
		Forecast: viewForecast(p.project(now, p.Division().Outside, w.Remaining()), p.ToReset(now)),
	}
}

func viewForecast(f event.Forecast, toReset float64) api.Forecast {
	finite := func(seconds float64) *float64 {
		if math.IsInf(seconds, 0) {
			return nil
		}
		return &seconds
	}
	return api.Forecast{BurnRate: f.BurnRate, BurnStdDev: f.BurnStdDev, PExhaustion: f.PExhaustion,
		P50: finite(f.P50), P90: finite(f.P90), P99: finite(f.P99), Margin: finite(f.P99 - toReset)}
}

// Trouble gives the owner's status apart from its pools' and its back-offs, and why it is not ok.
func (a *Account) Trouble(now time.Time) (status, why string) {
	if a.state.Outage.Down(now) {
		return api.Degraded, "emergency stop: the provider keeps failing"
	}
	return api.OK, ""
}

// Stale reports whether a pool should be polled before it is used.
func (a *Account) Stale(now time.Time, resource string) bool {
	if p := a.state.Pools[resource]; p != nil {
		return p.Stale(now)
	}
	return !a.state.unmetered()
}

// WantsPoll reports whether a pool has been asked for since the last poll, and that poll is too long ago.
func (a *Account) WantsPoll(now, last time.Time) bool {
	for _, p := range a.state.Pools {
		polls := time.Duration(pollsPerWindow)
		if p.forecast.PExhaustion >= warningRisk || len(p.Debts) > 0 || p.Limit > 0 && p.Remaining(now) < 1 {
			polls = pollsPerWindowAtRisk
		}
		inUse := p.Asked.After(last) || p.Reserved(now, nil) > 0
		if inUse && !p.Unmetered && !p.Refills() && now.Sub(last) >= max(p.Length()/polls, shortestPollingPeriod) {
			return true
		}
	}
	return false
}

// Affords reports whether an intent switched to this owner would find its cost in the pools.
func (a *Account) Affords(now time.Time, in *event.Intent) bool {
	if now.Before(a.state.Pause.Until) || a.state.Outage.Down(now) {
		return false
	}
	fits := func(resource string, cost float64) bool {
		if a.state.Pools[resource] == nil {
			return true
		}
		p := a.state.pool(now, resource)
		return !now.Before(p.Pause.Until) && (p.Limit == 0 || p.Free(now) >= cost)
	}
	for draw := range in.EachDraw {
		if !fits(draw.Pool, draw.Units) {
			return false
		}
	}
	return true
}
