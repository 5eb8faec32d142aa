package daemon

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/ratelord/ratelord/internal/daemon/notify"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// newNotifier returns nil without --notify.
func (d *Daemon) newNotifier() (*notify.Notifier, error) {
	c := &d.config
	if c.Notify == "" {
		return nil, nil
	}
	host, _ := os.Hostname() // a name is only a help
	return notify.New(notify.Options{
		URL: c.Notify, Proxy: c.UpstreamProxy, Node: cmp.Or(c.Node, host, "the daemon's machine"), Program: c.Program,
		Status: func() api.Status { return d.Status(false, false) }, Claim: d.claimIncident, Logger: d.log,
		File: filepath.Join(c.DataDir, "incidents.json"),
	})
}

// claimIncident keeps the nodes of a fleet from all telling of one incident. Without Redis, each does.
func (d *Daemon) claimIncident(key string) bool {
	if d.fleet == nil {
		return true
	}
	key = "incident:" + key
	claim, _ := d.fleet.Get(key)
	d.fleet.Put(key, "told")
	return claim == ""
}
