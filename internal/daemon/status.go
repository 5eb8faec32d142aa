package daemon

import (
	"context"
	"errors"
	"net/url"
	"os"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/summary"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// Status describes this node or, with wholeFleet, the pools of every node.
func (d *Daemon) Status(chart, wholeFleet bool) api.Status {
	c, health := &d.config, d.ledger.Health()
	s := api.Status{
		Status: api.OK, Time: time.Now(), Version: c.Version, PID: os.Getpid(), Listen: c.Listen, Admin: c.Admin,
		Shadow: c.Shadow,
		Hosts:  d.hosts.Hosts().Names(), Providers: d.hosts.Hosts().Services(), Stopping: d.running.Err() != nil,
		Ledger: api.Ledger{Seq: health.Seq, Bytes: health.Bytes, Segments: health.Segments},
	}
	s.Program = c.Program
	s.Zone, _ = s.Time.Zone()
	if health.Err != nil {
		s.Ledger.Error = health.Err.Error()
		s.Raise(api.Degraded, s.Ledger.Error)
	}
	if d.fleet != nil {
		d.fleet.Describe(&s)
	}
	for _, warning := range []string{d.files.Warning(), d.proxy.Warning()} {
		if warning != "" {
			s.Raise(api.Warning, warning)
		}
	}
	s.Guarded = c.guarded()
	s.Advertise = c.Advertise
	d.certificate.describe(&s)
	d.rules.Describe(&s)
	d.governor.Describe(&s, chart)
	if wholeFleet && d.fleet != nil {
		d.addFleetPools(&s)
	}
	summary.Fill(&s)
	return s
}

// Health is nil while requests can be served.
func (d *Daemon) Health() error {
	if d.running.Err() != nil {
		return errors.New("the daemon is stopping")
	}
	if d.config.FailOpen {
		return nil
	}
	return d.ledger.Health().Err
}

// Report says who spent what, on this node or with fleet=1 on all of them.
func (d *Daemon) Report(ctx context.Context, query url.Values) (*report.Report, error) {
	own, err := report.Spending(d.ledger, query, time.Now())
	if wanted := query.Get("fleet"); err != nil || d.fleet == nil || wanted != "1" && wanted != "true" {
		return own, err
	}
	return d.addFleetReports(ctx, own)
}
