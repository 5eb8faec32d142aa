package daemon

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/ratelord/ratelord/certs"
	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/daemon/hosts"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// hostKey begins the fleet's setting for a host.
const hostKey = "host:"

// openAuthority makes or widens the CA for the hosts that the daemon starts with.
func (d *Daemon) openAuthority() (authority *certs.Authority, err error) {
	d.hosts.OnChange = func(_ provider.Hosts, opened *certs.Authority) error {
		authority = opened
		return nil
	}
	if err := d.hosts.Apply(time.Now(), nil); err != nil {
		return nil, err
	}
	d.hosts.OnChange = func(governed provider.Hosts, authority *certs.Authority) error {
		d.directory.SetHosts(governed.Names(), governed.NewProvider)
		return d.proxy.SetHosts(governed, authority)
	}
	return authority, linkAuthority(&d.config)
}

func (d *Daemon) listHosts() (list []api.Host) {
	for _, h := range d.hosts.Hosts() {
		row := api.Host{Name: h.Name, Provider: h.Service.Name}
		if learner, ok := h.Provider.(provider.Learner); ok {
			row.Understood = learner.Understood()
		}
		list = append(list, row)
	}
	return list
}

func (d *Daemon) addHosts(ctx context.Context, req api.HostsRequest) (api.HostsChanged, error) {
	return d.changeHosts(ctx, req, false)
}

func (d *Daemon) removeHosts(ctx context.Context, req api.HostsRequest) (api.HostsChanged, error) {
	return d.changeHosts(ctx, req, true)
}

func (d *Daemon) changeHosts(ctx context.Context, req api.HostsRequest, remove bool) (api.HostsChanged, error) {
	actor, now := admin.Recorder(ctx), time.Now()
	result := api.HostsChanged{Hosts: []api.Host{}}
	if err := refuseToken("host", strings.Join(req.Hosts, " ")); err != nil {
		return result, err
	}
	named, err := provider.ParseHosts(req.Hosts)
	if err != nil {
		return result, badRequest("%v", err)
	}
	changes := map[string]hosts.Change{}
	for _, h := range named {
		governed := d.hosts.Hosts().Find(h.Name)
		switch {
		case remove && governed == nil:
			return result, api.Errorf(http.StatusNotFound, "%s is not governed; see `ratelord hosts`", h.Name)
		case remove:
			h = *governed
		case governed != nil && governed.Service == h.Service:
			continue
		case governed != nil:
			return result, api.Errorf(http.StatusConflict, "%s is governed as %s; remove it first to make it %s",
				h.Name, governed.Service.Name, h.Service.Name)
		}
		if remove && d.config.Hosts.Find(h.Name) != nil {
			result.Warnings = append(result.Warnings,
				h.Name+" is named by --host, and is governed again at a start with that flag")
		}
		changes[h.Name] = hosts.Change{Host: h.String(), Removed: remove, At: now}
		result.Hosts = append(result.Hosts, api.Host{Name: h.Name, Provider: h.Service.Name})
	}
	if err := d.hosts.Apply(now, changes); err != nil {
		return result, api.Errorf(http.StatusUnprocessableEntity, "%v", err)
	}
	var unshared error
	for name, c := range changes {
		if remove {
			d.noteAction(actor, "hosts_remove", name+" is no longer governed")
		} else {
			d.noteAction(actor, "hosts_add", c.Host+" is governed")
		}
		if d.fleet != nil {
			value, _ := json.Marshal(c) // plain values
			unshared = errors.Join(unshared, d.fleet.Share(hostKey+name, value))
		}
	}
	if unshared != nil {
		result.Warnings = append(result.Warnings, notShared)
	}
	return result, nil
}

// offerHosts gives the fleet what this node last heard of each host.
func (d *Daemon) offerHosts() {
	for name, c := range d.hosts.Changes() {
		value, _ := json.Marshal(c) // plain values
		d.fleet.Restore(hostKey+name, value, c.At)
	}
}

// adoptHost takes another node's setting, and reports whether it is about a host.
func (d *Daemon) adoptHost(key string, value []byte) bool {
	name, ours := strings.CutPrefix(key, hostKey)
	if !ours {
		return false
	}
	var c hosts.Change
	err := json.Unmarshal(value, &c)
	if err == nil {
		err = d.hosts.Apply(time.Now(), map[string]hosts.Change{name: c})
	}
	if err != nil {
		d.log.Warn("another node's change of hosts was not taken", "host", name, "error", err)
	}
	return true
}
