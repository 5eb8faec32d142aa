//go:build linux

package main

// The most CPU that a read may cost, against a bare goproxy. HTTP/2's is what Squid takes for HTTP/1.1.
const (
	mostForHTTP1 = 1.25
	mostForHTTP2 = 1.4
)

func (b *bench) cpuSuite() error {
	bare, err := b.startRole("baseline")
	if err != nil {
		return err
	}
	subjects := []*subject{b.newSubject("bare goproxy", bare)}
	for _, protocol := range []struct {
		name string
		h2   bool
		most float64
	}{{"HTTP/1.1", false, mostForHTTP1}, {"HTTP/2", true, mostForHTTP2}} {
		nodes, err := b.startBuilds()
		if err != nil {
			return err
		}
		for _, n := range nodes {
			s := b.newSubject(n.name+", "+protocol.name, n.process)
			s.most = protocol.most
			for i := range s.clients {
				s.clients[i] = b.newClient(n.process, protocol.h2)
			}
			subjects = append(subjects, s)
		}
	}
	if b.installed("squid") {
		squid, err := b.startSquid()
		if err != nil {
			return err
		}
		subjects = append(subjects, squid)
	}
	if err := b.compareCPU(subjects); err != nil {
		return err
	}
	return b.compareLatency(b.newSubject("direct"), subjects)
}
