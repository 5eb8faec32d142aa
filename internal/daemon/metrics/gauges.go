package metrics

import (
	"cmp"
	"math"
	"runtime"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/ratelord/ratelord/internal/schema/api"
)

// Gauges cannot be summed into a bucket, so past these caps the least used are left out.
const (
	maxPools      = 1000
	maxPoolAgents = 2000
)

// A scraper reports the daemon's status as it is at the scrape, and the accounts' counters.
type scraper struct {
	Options
	accounts *accounts
}

// A scrape makes gauges from a name, its help, a value and pairs of label and value.
type scrape struct {
	out   chan<- prometheus.Metric
	descs map[string]*prometheus.Desc
}

func (s scrape) gauge(name, help string, value float64, pairs ...string) {
	var names, values []string
	for pair := range slices.Chunk(pairs, 2) {
		names, values = append(names, pair[0]), append(values, label(pair[1]))
	}
	if s.descs[name] == nil {
		s.descs[name] = prometheus.NewDesc(name, help, names, nil)
	}
	s.out <- prometheus.MustNewConstMetric(s.descs[name], prometheus.GaugeValue, value, values...)
}

// Describe sends nothing, which tells the registry that the series come and go.
func (scraper) Describe(chan<- *prometheus.Desc) {}

func (g scraper) Collect(out chan<- prometheus.Metric) {
	s, status := scrape{out, map[string]*prometheus.Desc{}}, g.Status()
	s.gauge("ratelord_build_info", "The build; always 1.", 1, "version", status.Version, "goversion", runtime.Version())
	s.gauge("ratelord_status", "The daemon's status: 0 ok, 1 warning, 2 degraded.", severity(status.Status))
	s.gauge("ratelord_shadow", "1 if verdicts are recorded and not enforced.", truth(status.Shadow))
	s.gauge("ratelord_cache_bytes", "The size of the cached answers.", float64(g.CacheBytes()))
	s.gauge("ratelord_policy_info", "The policy file in force; always 1.", 1, "hash", status.Policy.Hash)
	s.gauge("ratelord_policy_last_reload_successful", "0 if the last reload was refused, and the old rules stand.",
		truth(status.Policy.Error == ""))
	s.gauge("ratelord_ledger_healthy", "0 while the ledger cannot be written.", truth(status.Ledger.Error == ""))
	s.gauge("ratelord_ledger_bytes", "The ledger's size on disk.", float64(status.Ledger.Bytes))
	s.gauge("ratelord_ledger_segments", "The ledger's segments.", float64(status.Ledger.Segments))
	s.gauge("ratelord_ledger_sequence", "The number of the last event.", float64(status.Ledger.Seq))
	overrides := map[string]float64{api.Pause: 0, api.Limit: 0}
	for _, o := range status.Overrides {
		overrides[o.Kind]++
	}
	for kind, n := range overrides {
		s.gauge("ratelord_overrides", "The operators' pauses and limits in force.", n, "kind", kind)
	}
	g.accounts.collect(out, s.pools(status.Pools))
	s.budgets(status.Time, status.Budgets)
	if status.Fleet != nil {
		s.fleet(status.Fleet)
	}
}

func (s scrape) fleet(f *api.Fleet) {
	differing := 0.0
	for _, node := range f.Nodes {
		differing += truth(node.PolicyDiffers)
	}
	s.gauge("ratelord_fleet_connected", "0 while this node cannot reach Redis.", truth(f.Connected))
	s.gauge("ratelord_fleet_nodes", "The nodes that this one knows of, itself included.", float64(len(f.Nodes)))
	s.gauge("ratelord_fleet_policy_mismatches", "The nodes whose policy file differs from this one's.", differing)
}

// pools returns the labels of those that got series.
func (s scrape) pools(pools []api.Pool) map[spender]bool {
	s.gauge("ratelord_pools", "The pools known, including any past the cap on pool series.", float64(len(pools)))
	pools = slices.SortedStableFunc(slices.Values(pools), func(a, b api.Pool) int {
		return cmp.Compare(b.Limit-b.Remaining, a.Limit-a.Remaining)
	})
	// Two names can make one label, and a repeated series would fail the whole scrape.
	seenPools, seenAgents := map[spender]bool{}, map[spender]bool{}
	for _, p := range pools {
		key := spender{owner: label(p.Owner), resource: label(p.Resource)}
		if seenPools[key] || len(seenPools) == maxPools {
			continue
		}
		seenPools[key] = true
		s.pool(&p)
		for _, agent := range p.Agents {
			if key.agent = label(agent.ID); !seenAgents[key] && len(seenAgents) < maxPoolAgents {
				seenAgents[key] = true
				labels := []string{"agent", agent.ID, "owner", p.Owner, "resource", p.Resource}
				s.gauge("ratelord_agent_used", "What one of a pool's biggest spenders has used in this window.",
					agent.Used, labels...)
				s.gauge("ratelord_agent_burn_rate", "That agent's demand, in units a second.", agent.Forecast.BurnRate,
					labels...)
				s.gauge("ratelord_agent_exhaustion_probability",
					"The chance that it uses up its share before the reset.", agent.Forecast.PExhaustion, labels...)
			}
		}
	}
	return seenPools
}

func (s scrape) pool(p *api.Pool) {
	gauge := func(name, help string, value float64, more ...string) {
		s.gauge(name, help, value, append([]string{"owner", p.Owner, "resource", p.Resource}, more...)...)
	}
	gauge("ratelord_pool_status", "The pool's status: 0 ok, 1 warning, 2 degraded.", severity(p.Status))
	gauge("ratelord_pool_state", "The pool's state: 0 calm, 1 pacing, 2 empty.",
		truth(p.State == api.Pacing)+2*truth(p.State == api.Empty))
	gauge("ratelord_pool_held", "Intents waiting for their turn.", float64(p.Held))
	gauge("ratelord_pool_in_flight", "Quota of requests sent and not yet answered.", p.InFlight)
	if p.Limit == 0 {
		return // unknown or unmetered: a remaining of 0 would read as empty
	}
	gauge("ratelord_pool_limit", "The quota of one window.", p.Limit)
	gauge("ratelord_pool_remaining", "The quota left in this window.", p.Remaining)
	gauge("ratelord_pool_reserved", "Quota set aside for declared intents.", p.Reserved)
	if p.Reset != 0 {
		gauge("ratelord_pool_reset_timestamp_seconds", "When the window ends, or the bucket is full again.",
			float64(p.Reset))
	}
	f := p.Forecast
	gauge("ratelord_pool_burn_rate", "Demand, in units a second.", f.BurnRate)
	gauge("ratelord_pool_burn_rate_stddev", "The uncertainty of that demand.", f.BurnStdDev)
	gauge("ratelord_pool_exhaustion_probability", "The chance that the pool runs dry before its reset.", f.PExhaustion)
	gauge("ratelord_pool_margin_seconds", "The P99 time to exhaustion less the time to the reset.", orNever(f.Margin))
	for confidence, seconds := range map[string]*float64{"p50": f.P50, "p90": f.P90, "p99": f.P99} {
		gauge("ratelord_pool_time_to_exhaustion_seconds",
			"How long the pool lasts with that confidence; +Inf for ever.",
			orNever(seconds), "confidence", confidence)
	}
}

func severity(status string) float64 {
	return truth(status == api.Warning) + 2*truth(status == api.Degraded)
}

func truth(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

func orNever(seconds *float64) float64 {
	if seconds == nil {
		return math.Inf(1)
	}
	return *seconds
}
