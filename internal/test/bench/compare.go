//go:build linux

package main

import (
	"fmt"
	"slices"
	"time"
)

// settle lets a proxy finish what it does after answering, such as writing its ledger.
const settle = 100 * time.Millisecond

// A series has a figure for each round.
type series []float64

func (s series) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

func (s series) String() string {
	return fmt.Sprintf("%.0f (%.0f-%.0f)", s.median(), slices.Min(s), slices.Max(s))
}

// against is the median of a comparison within each round, which cancels most of the machine's drift.
func (s series) against(base series, compare func(a, b float64) float64) float64 {
	var each series
	for round := range s {
		each = append(each, compare(s[round], base[round]))
	}
	return each.median()
}

func ratio(a, b float64) float64      { return a / b }
func difference(a, b float64) float64 { return a - b }

// interleave measures each subject once in a round, and starts each round with the next subject.
func (b *bench) interleave(subjects []*subject, measure func(*subject) (float64, error)) (map[*subject]series, error) {
	figures := map[*subject]series{}
	for round := range b.rounds {
		for i := range subjects {
			s := subjects[(round+i)%len(subjects)]
			figure, err := measure(s)
			if err != nil {
				return nil, err
			}
			figures[s] = append(figures[s], figure)
		}
	}
	return figures, nil
}

// cost gives the proxies' own CPU per request in microseconds, and the requests per second.
func (b *bench) cost(s *subject, requests int) (cpu, rate float64, err error) {
	before, err := cpuTime(s.proxies)
	if err != nil {
		return 0, 0, err
	}
	began := time.Now()
	if err := b.load(s, requests); err != nil {
		return 0, 0, err
	}
	rate = float64(requests) / time.Since(began).Seconds()
	time.Sleep(settle)
	after, err := cpuTime(s.proxies)
	return micros(after-before) / float64(requests), rate, err
}

func micros(d time.Duration) float64 { return d.Seconds() * 1e6 }

// compareCPU prints each subject's cost against the first's.
func (b *bench) compareCPU(subjects []*subject) error {
	for _, s := range subjects {
		// The warm-up opens every connection, and shows the proxy every agent and token.
		if err := b.load(s, max(s.requests/2, clients, s.agents, s.owners)); err != nil {
			return err
		}
	}
	rates := map[*subject]series{}
	costs, err := b.interleave(subjects, func(s *subject) (float64, error) {
		cpu, rate, err := b.cost(s, s.requests)
		rates[s] = append(rates[s], rate)
		return cpu, err
	})
	if err != nil {
		return err
	}
	var rows []string
	for _, s := range subjects {
		_, peak, err := s.proxies[0].memory()
		if err != nil {
			return err
		}
		times := costs[s].against(costs[subjects[0]], ratio)
		rows = append(rows, fmt.Sprintf("%s | %v | %.2f× | %.0f | %.0f | %s",
			s.name, costs[s], times, rates[s].median(), peak, s.verdict(times)))
	}
	fmt.Fprintf(b.out, "%d clients; medians of %d rounds of %d requests.\n\n", clients, b.rounds, subjects[0].requests)
	b.table("Setup | CPU µs per request (range) | Against the first | Requests/s | Peak MiB | Target | Met", rows...)
	return nil
}

// verdict gives a row's last two cells, for a subject that took so many times what the first did.
func (s *subject) verdict(times float64) string {
	if s.most == 0 {
		return noTarget
	}
	return target(fmt.Sprintf("at most %g×", s.most), times <= s.most)
}

// compareLatency prints what each proxy adds before an answer's first byte.
func (b *bench) compareLatency(direct *subject, proxied []*subject) error {
	subjects := append([]*subject{direct}, proxied...)
	medians, err := b.interleave(subjects, b.latency)
	if err != nil {
		return err
	}
	var rows []string
	for _, s := range subjects {
		added := medians[s].against(medians[direct], difference)
		rows = append(rows, fmt.Sprintf("%s | %v | %+.0f", s.name, medians[s], added))
	}
	fmt.Fprint(b.out, "One client in sequence, so that nothing queues.\n\n")
	b.table("Setup | Median µs to the first byte (range) | Over direct", rows...)
	return nil
}

// latency is the median time to an answer's first byte, in microseconds.
func (b *bench) latency(s *subject) (float64, error) {
	var times series
	for i := range max(3, s.requests/50) {
		firstByte, err := b.call(b.ctx, s, s.clients[0], i)
		if err != nil {
			return 0, err
		}
		times = append(times, micros(firstByte))
	}
	return times.median(), nil
}
