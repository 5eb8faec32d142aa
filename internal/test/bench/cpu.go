//go:build linux

package main

import (
	"fmt"
	"time"
)

func (b *bench) cpuSuite() error {
	bare, err := b.startRole("baseline")
	if err != nil {
		return err
	}
	n, err := b.startNode("ratelord", "")
	if err != nil {
		return err
	}
	baseline, ratelord := b.newSubject("bare goproxy", bare), b.newSubject("ratelord", n.process)
	subjects := []*subject{baseline, ratelord}
	others, err := b.startBeside()
	if err != nil {
		return err
	}
	for _, other := range others {
		subjects = append(subjects, b.newSubject(other.name, other.process))
	}
	for _, peer := range []struct {
		program string
		start   func() (*subject, error)
	}{{"squid", b.startSquid}, {"mitmdump", b.startMitmproxy}} {
		if !b.installed(peer.program) {
			continue
		}
		s, err := peer.start()
		if err != nil {
			return err
		}
		if subjects = append(subjects, s); peer.program == "squid" {
			ratelord.rival = s
		}
	}
	ratelord.most = 1.25
	if err := b.compareCPU(subjects); err != nil {
		return err
	}

	direct := b.newSubject("direct")
	subjects = append([]*subject{direct}, subjects...)
	medians, err := b.interleave(subjects, b.latency)
	if err != nil {
		return err
	}
	var rows []string
	for _, s := range subjects {
		added, verdict := medians[s].against(medians[direct], difference), noTarget
		if s.rival != nil {
			verdict = target("no more than "+s.rival.name, medians[s].against(medians[s.rival], difference) <= 0)
		}
		rows = append(rows, fmt.Sprintf("%s | %v | %+.0f | %+.0f | %s", s.name, medians[s], added, medians[s].against(medians[baseline], difference), verdict))
	}
	fmt.Fprint(b.out, "One client in sequence, so that nothing queues.\n\n")
	b.table("Setup | Median latency µs (range) | Over direct | Over bare goproxy | Target | Met", rows...)
	return nil
}

// latency is the median time of a request, in microseconds.
func (b *bench) latency(s *subject) (float64, error) {
	var times series
	for i := range max(3, s.requests/10) {
		began := time.Now()
		if err := b.get(b.ctx, s, s.clients[0], i); err != nil {
			return 0, err
		}
		times = append(times, micros(time.Since(began)))
	}
	return times.median(), nil
}
