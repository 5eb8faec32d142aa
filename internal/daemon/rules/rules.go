// Package rules keeps the rules in force: a policy file, with an operator's pauses and limits on top. The data
// directory remembers both.
package rules

import (
	"context"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Options configure a Keeper.
type Options struct {
	DataDir string
	// File is the policy file to start with, api.DefaultPolicy, or "" for the one last used.
	File    string
	BuiltIn []byte
	Logger  *slog.Logger
}

// A Governor puts rules in force and records events.
type Governor interface {
	SetRules(*policy.Set)
	Note(*event.Record) error
}

// A Keeper is safe for concurrent use.
type Keeper struct {
	opts      Options
	governor  Governor
	last      lastFile
	tablePath string

	// changing puts changes in order. It is held across writes to the disk, so readers use current instead.
	changing sync.Mutex
	file     file
	refusal  error
	table    table
	current  atomic.Pointer[state]
}

// A state is all that readers see.
type state struct {
	rules     *policy.Set
	policy    api.Policy
	overrides []api.Override
}

// Open reads the rules and writes nothing, since the data directory may be another daemon's.
func Open(o Options) (k *Keeper, err error) {
	k = &Keeper{opts: o, last: lastFileOf(o.DataDir), tablePath: filepath.Join(o.DataDir, "overrides.json")}
	if k.file, err = k.last.open(o.File, o.BuiltIn); err != nil {
		return nil, err
	}
	if k.table, err = readTable(k.tablePath); err != nil {
		return nil, err
	}
	k.warn(k.file.set.Warnings...)
	k.publish()
	return k, nil
}

// Start ties the keeper to a governor that began with its Rules. Changes may be made from then on.
func (k *Keeper) Start(g Governor, now time.Time) {
	k.governor = g
	before, _ := k.last.read() // it is about to be replaced
	k.warn(k.remember()...)
	if after, _ := k.last.read(); before != "" && after != before {
		k.warn("--policies puts " + k.file.String() + " in place of " + before + ", which this data directory last had")
	}
	k.expire(now)
}

// Run ends each override when its time is up, until ctx ends. It looks at the clock, as a timer would miss a laptop's
// sleep.
func (k *Keeper) Run(ctx context.Context) {
	ticker := time.NewTicker(500 * time.Millisecond)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			k.expire(time.Now())
		}
	}
}

// Rules returns the rules in force.
func (k *Keeper) Rules() *policy.Set { return k.current.Load().rules }

// Policy describes the file in force.
func (k *Keeper) Policy() api.Policy { return k.current.Load().policy }

// Describe fills in a status's policy and overrides.
func (k *Keeper) Describe(s *api.Status) {
	now := k.current.Load()
	if s.Policy, s.Overrides = now.policy, now.overrides; s.Policy.Error != "" {
		s.Raise(api.Warning, "the last reload was refused, so the old rules are in force; see `ratelord policy check`")
	}
}

// Reload puts a file in force whole, or keeps the old rules. Without a path it reads the present file again.
func (k *Keeper) Reload(path string) (api.Policy, error) {
	k.changing.Lock()
	defer k.changing.Unlock()
	named := path != ""
	if !named {
		path = k.file.path
	}
	next, err := load(path, k.opts.BuiltIn)
	if k.refusal = err; err != nil {
		k.publish()
		k.opts.Logger.Error("the policy file was refused, and the old rules stay in force", "error", err)
		k.note(event.PolicyError, nil, &event.Notice{Message: err.Error()})
		return api.Policy{}, api.Errorf(http.StatusUnprocessableEntity, "the old rules stay in force:\n%v", err)
	}
	before := k.file
	k.file = next
	k.governor.SetRules(k.publish()) // first, so that every verdict after the event is by the new rules
	k.note(event.PolicyUpdated, nil,
		&event.Notice{Message: "loaded " + next.String(), From: before.set.Hash, To: next.set.Hash})
	k.opts.Logger.Info("reloaded", "policies", next.String(), "hash", next.set.Hash)

	loaded := k.Policy()
	loaded.Warnings = append(loaded.Warnings, next.set.Warnings...)
	if named {
		loaded.Warnings = append(loaded.Warnings, k.remember()...)
		if flag, _ := filepath.Abs(k.opts.File); k.opts.File != "" && path != flag && path != k.opts.File {
			loaded.Warnings = append(loaded.Warnings,
				"the daemon was started with --policies "+k.opts.File+", which will count again if it is "+
					"restarted with that flag")
		}
	}
	k.warn(loaded.Warnings...)
	return loaded, nil
}

func (k *Keeper) remember() (warnings []string) {
	if err := k.last.write(k.file.path); err != nil {
		return []string{"the data directory could not note which policy file is in force, so name it with " +
			"--policies at the next start: " + err.Error()}
	}
	return nil
}

// publish shows readers the present state, and returns its rules.
func (k *Keeper) publish() *policy.Set {
	s := &state{policy: api.Policy{Source: k.file.String(), Hash: k.file.set.Hash}, overrides: k.table.inForce()}
	if k.refusal != nil {
		s.policy.Error = k.refusal.Error()
	}
	overrides := make([]policy.Override, len(s.overrides))
	for i := range overrides {
		overrides[i], _ = compile(&s.overrides[i]) // nothing enters the table unchecked
	}
	s.rules = k.file.set.With(overrides)
	k.current.Store(s)
	return s.rules
}

func (k *Keeper) warn(warnings ...string) {
	for _, warning := range warnings {
		k.opts.Logger.Warn(warning)
	}
}

// note records an event. The ledger reports its own failures.
func (k *Keeper) note(types event.Type, in *event.Intent, notice *event.Notice) {
	_ = k.governor.Note(&event.Record{Types: types, Intent: in, Notice: notice})
}
