package daemon

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// Identities lists the registered credentials.
func (d *Daemon) Identities() []api.Identity { return d.directory.List() }

// AddIdentity registers a credential.
func (d *Daemon) AddIdentity(ctx context.Context, req api.IdentityRequest) (api.Identity, error) {
	return d.directory.Add(ctx, req)
}

// RemoveIdentity forgets a registered credential.
func (d *Daemon) RemoveIdentity(name string) error { return d.directory.Remove(name) }

// ResolveIdentity names a token as the proxy would.
func (d *Daemon) ResolveIdentity(ctx context.Context, req api.ResolveRequest) (api.Resolved, error) {
	hosts := slices.DeleteFunc(d.hosts.Hosts().Names(),
		func(host string) bool { return !d.directory.HasAccounts(host) })
	if len(hosts) == 0 {
		return api.Resolved{},
			api.Errorf(http.StatusBadRequest, "no GitHub host is governed: run `ratelord hosts add api.github.com`")
	}
	token, host := strings.TrimSpace(req.Token), cmp.Or(strings.ToLower(req.Host), hosts[0])
	if token == "" {
		return api.Resolved{}, api.Errorf(http.StatusBadRequest, "token is missing")
	}
	if !slices.Contains(hosts, host) {
		return api.Resolved{}, api.Errorf(http.StatusBadRequest, "host is not one of the governed GitHub hosts: %s",
			strings.Join(hosts, ", "))
	}
	caller := d.directory.Resolve(ctx, host, "Bearer "+token, pools.Default)
	return api.Resolved{Identity: caller.Identity, Owner: caller.Owner,
		Rejected: d.directory.IsRejected(caller.Identity)}, nil
}
