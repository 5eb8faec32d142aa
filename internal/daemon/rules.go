package daemon

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/daemon/rules"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

// Reload puts a policy file in force whole, or keeps the old rules. It also reads the passwords, the admin token and
// the certificate again.
func (d *Daemon) Reload(req api.ReloadRequest) (api.Policy, error) {
	if req.File != "" && req.File != api.DefaultPolicy && !filepath.IsAbs(req.File) {
		return api.Policy{},
			badRequest("file must be an absolute path on the daemon's machine, or %q", api.DefaultPolicy)
	}
	accessErr := d.reloadAccess()
	loaded, err := d.rules.Reload(req.File)
	return loaded, errors.Join(err, accessErr)
}

// Pause refuses an agent's requests, those that are held too.
func (d *Daemon) Pause(ctx context.Context, req api.PauseRequest) (api.Changed, error) {
	return d.override(ctx, api.Override{Kind: api.Pause, Agent: req.Agent}, req.For)
}

// Limit caps what an agent may spend of a pool in each window, or in dollars.
func (d *Daemon) Limit(ctx context.Context, req api.LimitRequest) (api.Changed, error) {
	if req.Cap == "" && req.USD == "" {
		return api.Changed{},
			badRequest("cap is missing; give units, such as 100, or a percentage, such as \"5%%\"; or give usd")
	}
	limit := api.Override{Kind: api.Limit, Agent: req.Agent, Pool: req.Pool, Cap: string(req.Cap), USD: string(req.USD)}
	return d.override(ctx, limit, req.For)
}

// Resume ends an agent's pause and limits.
func (d *Daemon) Resume(ctx context.Context, req api.ResumeRequest) (api.Changed, error) {
	if err := refuseToken("agent", req.Agent); err != nil {
		return api.Changed{}, err
	}
	return d.share(d.rules.Resume(time.Now(), req.Agent, admin.Recorder(ctx)))
}

func (d *Daemon) override(ctx context.Context, o api.Override, length string) (api.Changed, error) {
	if err := refuseToken("agent", o.Agent); err != nil {
		return api.Changed{}, err
	}
	o.Actor = admin.Recorder(ctx)
	changed, err := d.share(d.rules.Set(time.Now(), o, length))
	if err != nil {
		return changed, err
	}
	if d.config.Shadow {
		changed.Warnings = append(changed.Warnings,
			"the daemon runs with --shadow, so this is recorded and not enforced")
	}
	changed.Warnings = append(changed.Warnings, d.warnIfUnseen(ctx, changed.Overrides[0].Agent)...)
	return changed, nil
}

func refuseToken(field, value string) error {
	if provider.Redact(value) != value {
		return badRequest("%s looks like a token; give a name, such as one from `ratelord status`", field)
	}
	return nil
}

// share passes changes on to the other nodes.
func (d *Daemon) share(changed api.Changed, changes []rules.Change, err error) (api.Changed, error) {
	if d.fleet == nil || err != nil {
		return changed, err
	}
	errs := make([]error, len(changes))
	var sharing sync.WaitGroup
	for i, c := range changes {
		sharing.Go(func() { errs[i] = d.fleet.Share(c.Key, c.Value) })
	}
	if sharing.Wait(); errors.Join(errs...) != nil {
		changed.Warnings = append(changed.Warnings, notShared)
	}
	return changed, nil
}

// warnIfUnseen catches a misspelt name, with which an operator would go back to bed and the runaway run on.
func (d *Daemon) warnIfUnseen(ctx context.Context, pattern string) []string {
	seen := map[string]bool{}
	matches := func() bool { return slices.ContainsFunc(slices.Collect(maps.Keys(seen)), text.Glob(pattern).Matches) }
	for _, p := range d.Status(false, false).Pools {
		for _, agent := range p.Agents {
			seen[agent.ID] = true
		}
	}
	if matches() {
		return nil
	}
	spent, err := d.Report(ctx, url.Values{"by": {"agent"}, "since": {"24h"}, "fleet": {"1"}})
	if err != nil {
		return []string{fmt.Sprintf("%q matches no agent that is spending on this node, and its past "+
			"spending is unknown: %v", pattern, err)}
	}
	for _, row := range spent.Rows {
		seen[row.Key] = true
	}
	if matches() {
		return nil
	}
	warning := fmt.Sprintf("%q matches no agent seen in the last day", pattern)
	if near := text.Closest(pattern, slices.Sorted(maps.Keys(seen))); near != "" {
		warning += fmt.Sprintf("; did you mean %q?", near)
	}
	return []string{warning}
}
