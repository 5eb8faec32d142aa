// Package metrics turns the daemon's records and status into Prometheus metrics.
package metrics

import (
	"math"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ratelord/ratelord/internal/access"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Options are what the gauges are read from. Each is called once a scrape, and never by Observe.
type Options struct {
	Status     func() api.Status
	CacheBytes func() int64
}

// Metrics counts records, and serves GET /metrics.
type Metrics struct {
	http.Handler
	accounts *accounts

	hold     [event.High + 1]prometheus.Observer
	latency  prometheus.Observer
	refusals [event.RefusedBilling + 1]prometheus.Counter
	cache    map[string]prometheus.Counter
	denials  *prometheus.CounterVec

	unreachable, brokenOff, serverError prometheus.Counter

	reloads, policyErrors, riskAlerts, drifts, driftUnits prometheus.Counter
}

// New returns metrics with a registry of their own.
func New(o Options) *Metrics {
	registry := prometheus.NewRegistry()
	m := &Metrics{
		Handler:  promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}),
		accounts: newAccounts(),
		cache:    map[string]prometheus.Counter{},
	}
	registry.MustRegister(scraper{o, m.accounts},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	factory := promauto.With(registry)
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		return factory.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	counter := func(name, help string) prometheus.Counter { return counters(name, help).WithLabelValues() }

	// Every child is made here, so that each series starts at 0 and increase() sees its first step.
	hold := factory.NewHistogramVec(prometheus.HistogramOpts{
		Name: "ratelord_hold_seconds", Help: "How long intents were held. Those that were not are left out.",
		Buckets: []float64{.01, .05, .25, 1, 2.5, 5, 10, 30, 65, 300, 3600},
	}, []string{"urgency"})
	for urgency := range m.hold {
		m.hold[urgency] = hold.WithLabelValues(event.Urgency(urgency).String())
	}
	m.latency = factory.NewHistogram(prometheus.HistogramOpts{
		Name:    "ratelord_upstream_duration_seconds",
		Help:    "Time from sending a request to the headers of the provider's answer.",
		Buckets: []float64{.025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 120, 600},
	})
	failures := counters("ratelord_upstream_errors_total",
		"Requests that the provider did not answer, or answered with a 5xx.", "kind")
	m.unreachable = failures.WithLabelValues("unreachable")
	m.brokenOff = failures.WithLabelValues("broken_off")
	m.serverError = failures.WithLabelValues("server_error")
	refusals := counters("ratelord_upstream_refusals_total", "Rate-limit refusals that the provider itself sent.",
		"kind")
	m.refusals[event.RefusedQuota] = refusals.WithLabelValues("quota")
	m.refusals[event.RefusedPace] = refusals.WithLabelValues("secondary")
	m.refusals[event.RefusedCreation] = refusals.WithLabelValues("creation")
	m.refusals[event.RefusedBilling] = refusals.WithLabelValues("billing")
	cache := counters("ratelord_cache_requests_total", "Requests in which the cache took part.", "result")
	for _, result := range []string{event.CacheMiss, event.CacheRevalidated, event.CacheCoalesced, event.CacheStale} {
		m.cache[result] = cache.WithLabelValues(result)
	}
	m.denials = counters("ratelord_access_denied_total", "Logins, tunnels and admin calls that were refused.", "cause")
	for _, cause := range access.Causes {
		m.denials.WithLabelValues(string(cause))
	}
	m.reloads = counter("ratelord_policy_updates_total", "Times that another policy file came into force.")
	m.policyErrors = counter("ratelord_policy_errors_total",
		"Policy files refused, and reports of a condition that failed at run time.")
	m.riskAlerts = counter("ratelord_risk_alerts_total", "Times that a pool entered the red zone.")
	m.drifts = counter("ratelord_drift_detections_total",
		"Times that the provider's count of a pool was found to differ from ratelord's.")
	m.driftUnits = counter("ratelord_drift_units_total", "The size of those differences, in either direction.")
	return m
}

// Denied counts a refusal of access. The ledger has only some of a flood.
func (m *Metrics) Denied(cause access.Cause) { m.denials.WithLabelValues(string(cause)).Inc() }

// Observe counts a record. It is safe for concurrent use, does no I/O and keeps no pointer.
func (m *Metrics) Observe(r *event.Record) {
	var entry entry
	if r.Types.Has(event.IntentDecided) {
		v := r.Verdict
		entry.verdict = verdict{v.Decision, v.Reason}
		if v.Wait > 0 && r.Intent.Urgency <= event.High {
			m.hold[r.Intent.Urgency].Observe(v.Wait.Seconds())
		}
	}
	if r.Types.Has(event.UsageObserved) {
		if !r.Intent.Extra {
			m.observeUsage(r.Usage)
		}
		entry.cost = r.Usage.Cost
		entry.saved = r.Usage.Saved
		entry.estimated = r.Usage.Estimated
		if call := r.Intent.Model; call != nil && !event.PlanPays(call, r.Usage.Model) {
			entry.usd = r.Usage.Price.USD
		}
	}
	if entry.verdict.decision != "" || entry.cost > 0 || entry.saved > 0 || entry.usd > 0 {
		m.accounts.add(r.Time.Unix(), spender{r.Intent.Agent, r.Intent.Workload, r.Intent.Owner, r.Intent.Resource},
			&entry)
	}
	if r.Types.Has(event.PolicyUpdated) {
		m.reloads.Inc()
	}
	if r.Types.Has(event.PolicyError) {
		m.policyErrors.Inc()
	}
	if r.Types.Has(event.RiskAlert) {
		m.riskAlerts.Inc()
	}
	if r.Types.Has(event.DriftDetected) {
		m.drifts.Inc()
		m.driftUnits.Add(math.Abs(r.Notice.Amount))
	}
}

func (m *Metrics) observeUsage(u *event.Usage) {
	switch u.Outcome {
	case event.Failed:
		m.unreachable.Inc()
	case event.Lost:
		m.brokenOff.Inc()
	case event.Answered:
		m.latency.Observe(u.Elapsed.Seconds())
		if u.Status >= http.StatusInternalServerError {
			m.serverError.Inc()
		}
		if u.Refusal != 0 && int(u.Refusal) < len(m.refusals) {
			m.refusals[u.Refusal].Inc()
		}
	}
	if counter := m.cache[u.Cache]; counter != nil {
		counter.Inc()
	}
}
